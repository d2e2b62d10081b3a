"""Reads the forwarding table out of the maps of the previous daemon's eBPF program.

That program goes on forwarding through a restart. The new daemon installs what is read here as
stale entries, so that streams are not interrupted while the protocols relearn their trees.
"""

import logging
import socket
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from ctypes import sizeof
from itertools import chain
from struct import iter_unpack
from typing import NamedTuple, TypeVar

from lsrd.dataplane.ebpf import bier, layout
from lsrd.dataplane.ebpf.libbpf import Map, maps_of
from lsrd.forwarding.bier import BIER_PORT
from lsrd.forwarding.entry import Action, Branch, Entry, InBranch, Mac, Port, Role

log = logging.getLogger("lsrd.dataplane")

T = TypeVar("T")

_ACTIONS = Action.FORWARD, Action.POP, Action.EXIT
"""The actions of the entries that can forward without a daemon."""


class StaleTable(NamedTuple):
    """The ports and entries of the previous daemon."""

    ports: Sequence[Port] = ()
    entries: Sequence[Entry] = ()
    maps: Mapping[str, Map] = {}


def read_stale_table(program_id: int, opened: ExitStack) -> StaleTable:
    """Return a program's table, whose maps stay open for as long as `opened` does.

    If it is unreadable or outdated, log why and return an empty one.
    """
    try:
        maps = opened.enter_context(maps_of(program_id))
        shared = _read_shared(maps)
        if shared.version != layout.VERSION:
            why = "another version of lsrd laid it out"
        elif time.monotonic_ns() > shared.table_lease:
            why = "it has expired"
        else:
            return _Reader(maps, shared).read()
    except PermissionError:
        why = "reading it needs CAP_SYS_ADMIN"
    except OSError:
        why = "its program is gone, or is of another version"
    log.warning("replacing the table that an earlier daemon left, since %s; trees start anew", why)
    return StaleTable()


def _read_shared(maps: Mapping[str, Map]) -> layout.Shared:
    """Return a copy of the `shared` map's value. What another release lacks of it is zero."""
    value = b"".join(value for _, value in maps["shared"].items()) if "shared" in maps else b""
    return layout.Shared.from_buffer_copy(value.ljust(sizeof(layout.Shared), b"\0"))


class _Reader:
    """Turns the values in the maps back into ports and entries."""

    def __init__(self, maps: Mapping[str, Map], shared: layout.Shared) -> None:
        self._maps = maps
        self._branches = maps["branches"].memory(layout.BRANCH.size)
        self._ports: dict[int, Port] = {}
        self._expired_edges: set[int] = set()
        """The edges whose DR lease has expired, so that another router has taken them over."""
        leases, now = shared.leases, time.monotonic_ns()
        for _, value in maps["ports"].items():
            index, number, is_edge, _, mtu, mac = layout.StoredPort(*layout.PORT.unpack(value))
            with suppress(OSError):  # the interface has gone
                role = Role.EDGE if is_edge else Role.CORE
                self._ports[index] = Port(socket.if_indextoname(index), index, role, mac, mtu)
            if 0 < leases[number] < now:
                self._expired_edges.add(index)

    def read(self) -> StaleTable:
        """Return the table without its prefixes, whose labels ended with the old LDP sessions."""
        entries = []
        for key, value in chain(self._maps["labels"].items(), self._maps["flows"].items()):
            stored = layout.StoredEntry(*layout.ENTRY.unpack(value))
            if layout.ACTIONS[stored.action] in _ACTIONS or stored.protection & layout.HAS_BITS:
                entries.append(self._entry(key, stored))
        return StaleTable(list(self._ports.values()), entries, self._maps)

    def _entry(self, key: bytes, stored: layout.StoredEntry) -> Entry:
        incoming = self._branches_at(stored.first, stored.in_branches)
        accepts = tuple(InBranch(name, _mac(each)) for name, each in incoming if name)
        outgoing = self._branches_at(stored.first + stored.in_branches, stored.out_branches)
        branches = [
            _branch(name, each) if name and each.ifindex not in self._expired_edges else None
            for name, each in outgoing
        ]
        entry = Entry(
            layout.tree_id_of(key),
            None if stored.flags & layout.ACCEPTS_ALL else accepts,
            tuple(filter(None, branches)),
            layout.ACTIONS[stored.action],
            split_horizon=bool(stored.flags & layout.SPLIT_HORIZON),
            ttl_limit=stored.ttl_limit,
            is_leased=bool(stored.flags & layout.LEASED),
            is_an_end=bool(stored.flags & layout.IS_LEAF),
            owner=stored.owner.rstrip(b"\0").decode(errors="replace"),
            source=layout.unpack_address(stored.source),
            group=layout.unpack_address(stored.group),
            protection=_flagged(layout.PROTECTIONS, stored),
            colour=_flagged(layout.COLOURS, stored),
        )
        if not stored.protection & layout.HAS_BITS:
            return entry
        first = stored.first + stored.in_branches + stored.out_branches
        return bier.unpack(entry, branches, self._branches, first)

    def _branches_at(self, first: int, count: int) -> Iterator[tuple[str, layout.StoredBranch]]:
        """Yield the branches in a run of slots with their interfaces' names, or "" if gone."""
        size = layout.BRANCH.size
        for slot in range(first, first + count):
            branch = layout.StoredBranch(*layout.BRANCH.unpack_from(self._branches, slot * size))
            port = (
                BIER_PORT if branch.ifindex == BIER_PORT.index else self._ports.get(branch.ifindex)
            )
            yield port.name if port else "", branch


def _branch(interface: str, stored: layout.StoredBranch) -> Branch:
    """Return an out-branch without its resource context, which the reservations assign again."""
    labels = tuple(shim >> 12 for (shim,) in iter_unpack("!I", stored.labels[: 4 * stored.depth]))
    ethertype, is_numbered = int.from_bytes(stored.ethertype), stored.flags & layout.IS_NUMBERED
    return Branch(interface, _mac(stored), labels, ethertype, is_numbered=bool(is_numbered))


def _mac(stored: layout.StoredBranch) -> Mac | None:
    return stored.destination if stored.flags & layout.HAS_MAC else None


def _flagged(flags: Mapping[T, int], stored: layout.StoredEntry) -> T | None:
    """Return the protection or the colour whose flag an entry has."""
    return next((each for each, flag in flags.items() if stored.protection & flag), None)
