"""Runs the per-packet function of a mode's entry, and sends the copies that it returns.

The function is another package's code, so nothing that it returns is trusted. Its copies then pass
through the replicator like any others, which gives them their TTL and checks the MTU.
"""

import logging
import traceback
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from math import inf

from lsrd.clock import Clock
from lsrd.forwarding import ipv4, ipv6
from lsrd.forwarding.compiled import CompiledEntry, Ports
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import (
    LAST_LABEL,
    MAX_DEPTH,
    MAX_FAN_OUT,
    UNWRAPPED,
    Arrival,
    Branch,
    Copy,
    Entry,
    Mac,
    Port,
    Role,
    TreeId,
)
from lsrd.forwarding.mpls import plain_frame
from lsrd.forwarding.packet import Packet
from lsrd.forwarding.plane import Counters
from lsrd.forwarding.replicator import Replicator

log = logging.getLogger("lsrd.forwarding")

MAX_PAYLOAD = 0xFFFF
LOG_INTERVAL = 10.0
"""The fewest seconds between two warnings about one mode's function."""
UNWRAPPED_PORT = Port(UNWRAPPED, 0, Role.CORE, bytes(6), MAX_PAYLOAD)


class FunctionRunner:
    """The part of a `Forwarder` that calls modes' functions."""

    def __init__(
        self,
        clock: Clock,
        ports: Ports,
        replicator: Replicator,
        drops: Counter[Drop],
        is_denied: Callable[[Packet], bool],
        receive: Callable[[Port, bytes], object],
    ) -> None:
        """`receive` forwards a plain frame as if it had arrived on a port."""
        self._receive = receive
        self._clock = clock
        self._ports = ports
        self._replicator = replicator
        self._drops = drops
        self._is_denied = is_denied
        self._warned_at: dict[str, float] = {}

    def run(self, entry: Entry, packet: Packet) -> bool:
        """Send the function's copies, or none if it fails. Return False if nobody wants one."""
        assert entry.function
        arrival = Arrival(packet.port.name, packet.frame[6:12], packet.frame[packet.payload :])
        try:
            returned = _checked(entry.function(arrival))
            copies = [(each.branch, _copied(packet, each)) for each in returned]
        except (Exception, SystemExit) as error:
            self._drops[Drop.MODE_FAILED] += 1
            self._warn(entry, error)
            return True
        is_wanted = False
        for branch, copy in copies:
            is_wanted |= self._send(entry, branch, copy)
        return is_wanted

    def _send(self, entry: Entry, branch: Branch, copy: Packet) -> bool:
        if branch.interface == UNWRAPPED:
            copy.trim()
            self._receive(UNWRAPPED_PORT, plain_frame(self._replicator.unwrap(copy, copy.ttl)))
        elif (port := self._ports.get(branch.interface)) is None:
            self._drops[Drop.SEND_FAILED] += 1
        elif not branch.labels and self._is_denied(copy):  # the function may have made it up
            self._drops[Drop.DENIED] += 1
        else:
            single = _entry_for(entry.id, port, branch.mac, branch.labels, entry.split_horizon)
            return self._replicator.replicate(single, copy)
        return True

    def _warn(self, entry: Entry, error: BaseException) -> None:
        now = self._clock.time()
        if now >= self._warned_at.get(entry.owner, -inf) + LOG_INTERVAL:
            self._warned_at[entry.owner] = now
            cause = traceback.format_exception_only(error)[-1].strip()
            place = traceback.extract_tb(error.__traceback__)[-1]
            where = "" if place.filename == __file__ else f" ({place.filename}:{place.lineno})"
            log.warning(
                "the per-packet function of %s failed for %s, so the packet is dropped: %.200s%s",
                *(entry.owner or "a mode", entry.id, cause, where),
            )


def _checked(result: object) -> list[Copy]:
    """Return a function's result as a list, or raise an error that says what is wrong with it."""
    if not isinstance(result, Iterable):
        raise TypeError(f"it returned {type(result).__name__}, and not copies")
    copies = list(islice(result, MAX_FAN_OUT + 1))
    if len(copies) > MAX_FAN_OUT:
        raise ValueError(f"it returned more than {MAX_FAN_OUT} copies")
    for copy in copies:
        if type(copy) is not Copy or type(copy.branch) is not Branch:
            raise TypeError(f"each item must be a Copy with a Branch, and not {copy!r}")
        if type(copy.payload) is not bytes or len(copy.payload) > MAX_PAYLOAD:
            raise TypeError(f"a copy's payload must be bytes, and at most {MAX_PAYLOAD}")
        _check(copy.branch)
    return copies


def _check(branch: Branch) -> None:
    interface, mac, labels = branch.interface, branch.mac, branch.labels
    if type(interface) is not str or not (mac is None or (type(mac) is bytes and len(mac) == 6)):
        raise TypeError("a branch needs an interface's name, and a MAC of 6 bytes or None")
    if type(labels) is not tuple or len(labels) > MAX_DEPTH:
        raise TypeError(f"a branch takes a tuple of up to {MAX_DEPTH} labels")
    if not all(isinstance(each, int) and 0 <= each <= LAST_LABEL for each in labels):
        raise ValueError("a label has 20 bits")
    if branch != Branch(interface, mac, labels):
        raise ValueError("a copy's branch has only an interface, a MAC and labels")


def _copied(packet: Packet, copy: Copy) -> Packet:
    """Return the packet with a copy's payload in place of its own."""
    frame, start = packet.frame[: packet.payload] + copy.payload, packet.payload
    end = ipv4.end_of_packet(frame, start) or ipv6.end_of_packet(frame, start) or 0
    copied = replace(packet, frame=frame, end=end, is_ipv6=end > 0 and frame[start] >> 4 == 6)
    if copy.branch.interface == UNWRAPPED:
        if packet.port is UNWRAPPED_PORT:
            raise ValueError("a packet may be unwrapped only once")
        if copy.branch.labels or not copied.is_to_routed_group():
            raise ValueError("an unwrapped copy must be an IP packet to a group, with no labels")
    elif not (end or copy.branch.labels or packet.top < start):
        raise ValueError("a copy without labels must be an IP packet")
    return copied


@lru_cache(maxsize=1024)
def _entry_for(
    tree: TreeId, port: Port, mac: Mac | None, labels: tuple[int, ...], split_horizon: bool
) -> CompiledEntry:
    """Return an entry that has one branch, with these parts."""
    entry = Entry(tree, None, (Branch(port.name, mac, labels),), split_horizon=split_horizon)
    return CompiledEntry(entry, {port.name: port}, Counters())
