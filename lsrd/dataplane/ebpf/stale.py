"""Reads the table that an earlier daemon's program is still forwarding by."""

import ctypes
import logging
import socket
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from struct import iter_unpack

from lsrd.dataplane.ebpf import layout
from lsrd.dataplane.ebpf.libbpf import Map, maps_of
from lsrd.dataplane.ebpf.maps import shared_in
from lsrd.forwarding.entry import Action, Branch, Entry, InBranch, Port, Role

log = logging.getLogger("lsrd.dataplane")

_ACTIONS = {layout.FORWARD: Action.FORWARD, layout.POP: Action.POP, layout.EXIT: Action.EXIT}
"""Of the entries that forward without a daemon."""


@dataclass(frozen=True, slots=True)
class StaleTable:
    ports: Sequence[Port] = ()
    entries: Sequence[Entry] = ()


def read_stale_table(program_id: int) -> StaleTable:
    """Nothing, with a log line that says why, where the table cannot be trusted or reached."""
    try:
        with maps_of(program_id) as maps:
            if not _is_our_layout(maps):
                why = "another version of lsrd laid it out"
            elif time.monotonic_ns() > shared_in(maps["shared"]).table_lease:
                why = "it has expired"
            else:
                return _Reader(maps).read()
    except PermissionError:
        why = "reading it needs CAP_SYS_ADMIN"
    except OSError:
        why = "its program is gone, or is of another version"
    log.warning("replacing the table that an earlier daemon left, since %s; trees start anew", why)
    return StaleTable()


def _is_our_layout(maps: Mapping[str, Map]) -> bool:
    shared = maps.get("shared")
    if shared is None or shared.value_size != ctypes.sizeof(layout.Shared):
        return False
    return bool(shared_in(shared).version == layout.VERSION)


class _Reader:
    def __init__(self, maps: Mapping[str, Map]) -> None:
        self._maps = maps
        self._branches = maps["branches"].memory(layout.BRANCH.size)
        self._ports: dict[int, Port] = {}
        self._lapsed: set[int] = set()
        """Edges that another router has taken over meanwhile."""
        leases, now = shared_in(maps["shared"]).leases, time.monotonic_ns()
        for _, value in maps["ports"].items():
            index, number, is_edge, mtu, mac = layout.Port(*layout.PORT.unpack(value))
            with suppress(OSError):  # the interface has gone
                role = Role.EDGE if is_edge else Role.CORE
                self._ports[index] = Port(socket.if_indextoname(index), index, role, mac, mtu)
            if 0 < leases[number] < now:
                self._lapsed.add(index)

    def read(self) -> StaleTable:
        """Without the prefixes: their labels ended with the daemon's LDP sessions."""
        entries = [
            self._entry(key, tree)
            for name in ("labels", "flows")
            for key, value in self._maps[name].items()
            if (tree := layout.Tree(*layout.TREE.unpack(value))).action in _ACTIONS
        ]
        return StaleTable(list(self._ports.values()), entries)

    def _entry(self, key: bytes, tree: layout.Tree) -> Entry:
        accepts = tuple(
            InBranch(name, each.destination if each.has_mac else None)
            for name, each in self._run(tree.first, tree.in_branches)
        )
        branches = tuple(
            _branch(name, each)
            for name, each in self._run(tree.first + tree.in_branches, tree.out_branches)
            if each.ifindex not in self._lapsed
        )
        return Entry(
            layout.tree_of(key),
            None if tree.flags & layout.ACCEPTS_ALL else accepts,
            branches,
            _ACTIONS[tree.action],
            split_horizon=bool(tree.flags & layout.SPLIT_HORIZON),
            ttl_limit=tree.ttl_limit,
            is_leased=bool(tree.flags & layout.LEASED),
            is_leaf=bool(tree.flags & layout.IS_AN_END),
            owner=tree.owner.rstrip(b"\0").decode(errors="replace"),
            source=layout.narrow(tree.source),
            group=layout.narrow(tree.group),
        )

    def _run(self, first: int, count: int) -> Iterator[tuple[str, layout.Branch]]:
        size = layout.BRANCH.size
        for fields in layout.BRANCH.iter_unpack(
            self._branches[first * size : (first + count) * size]
        ):
            branch = layout.Branch(*fields)
            if port := self._ports.get(branch.ifindex):
                yield port.name, branch


def _branch(interface: str, written: layout.Branch) -> Branch:
    """Without its resource context, which the reservations give anew."""
    labels = tuple(shim >> 12 for (shim,) in iter_unpack("!I", written.labels[: 4 * written.depth]))
    mac = written.destination if written.has_mac else None
    return Branch(interface, mac, labels, int.from_bytes(written.ethertype))
