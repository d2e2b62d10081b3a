"""Decides how the streams of the router's own programs pass between the kernel and the forwarder.

The kernel treats these programs as any host's: what they send leaves by one interface, and they
hear only what arrives where they have joined. The forwarder adds the copies that are missing, and
this module keeps it from adding one that the kernel has already made. `dataplane/ebpf/local.h` does
the same in the kernel.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from lsrd.clock import Clock
from lsrd.forwarding import ipv4
from lsrd.forwarding.entry import LOCAL, Address, AnySource, Flow, Port, Role
from lsrd.forwarding.mpls import ETHERNET

if TYPE_CHECKING:
    from lsrd.forwarding.packet import Packet

LOCAL_PORT = Port(LOCAL, 1, Role.EDGE, bytes(6), 0xFFFF)
"""The loopback interface, which has index 1 in every network namespace."""
HOST_MTU = 1500
"""The size of the fragments into which IPv4 is cut if a program sends it by `lo`."""
NATIVE_TIME = 3.0
"""Seconds for which lsrd adds no copy of a stream where the kernel has just delivered one."""
MAX_LISTENERS = 4096
"""The most memberships, each of one source or any on one interface, that programs may have."""

Listeners = Mapping[Flow | AnySource, Sequence[int]]
"""The indexes of the interfaces on which programs have joined each (S, G) and (*, G)."""

_SENT = b"\xff\xff"
_MAX_NATIVE = 4096


def as_sent_by(index: int, frame: bytes) -> bytes:
    """Mark a frame that a program has sent, with a source MAC that names the interface."""
    return frame[:6] + _SENT + index.to_bytes(4) + frame[12:]


def _sent_by(frame: bytes) -> int | None:
    """Return the index that `as_sent_by` has put in a frame, if it has."""
    return int.from_bytes(frame[8:12]) if frame[6:8] == _SENT else None


def _as_on_a_lan(packet: "Packet") -> list["Packet"]:
    """Fragment a packet that was sent by the loopback interface, as a host on a LAN would."""
    header, ip = packet.frame[:ETHERNET], packet.frame[ETHERNET:]
    if packet.is_ipv6 or packet.ttl <= 1 or len(ip) <= HOST_MTU:
        return [packet]
    frames = (header + each for each in ipv4.fragments(ipv4.without_df(ip), HOST_MTU))
    return [replace(packet, frame=each, end=len(each)) for each in frames]


class LocalStreams:
    """What the forwarder knows of the router's programs. Flows are given as packed addresses."""

    def __init__(self, clock: Clock, deliver: Callable[[int, bytes], object]) -> None:
        """`deliver` gives an IP packet to the sockets that have joined on an interface."""
        self._clock = clock
        self._deliver = deliver
        self.homes: dict[bytes, str] = {}
        """For each of the router's own addresses, the edge at which its streams enter."""
        self.listeners: dict[bytes, Sequence[int]] = {}
        """The indexes of the interfaces on which programs have joined, by flow or by group."""
        self.native: OrderedDict[tuple[bytes, int | None], float] = OrderedDict()
        """By flow and interface index, the time until which the kernel counts as delivering there.

        The index None stands for the router's listening programs.
        """

    def set_homes(self, homes: Mapping[Address, str]) -> None:
        self.homes = {address.packed: edge for address, edge in homes.items()}

    def set_listeners(self, listeners: Listeners) -> None:
        self.listeners = {
            (tree.source.packed if isinstance(tree, Flow) else b"") + tree.group.packed: indexes
            for tree, indexes in listeners.items()
        }

    def take_in(
        self, packet: "Packet", ports: Mapping[str, Port], send: Callable[[str, bytes], object]
    ) -> Iterator["Packet"]:
        """Yield what a program has sent, or its fragments, as arrivals on its source's edge.

        `send` puts an IP packet on that edge, for the hosts there.
        """
        flow, index = packet.addresses, _sent_by(packet.frame)
        if index is None:  # a copy that the eBPF program could not deliver
            self.deliver(flow, packet.frame[ETHERNET:])
        elif home := ports.get(self.homes.get(packet.source, "")):
            for piece in _as_on_a_lan(packet) if index == LOCAL_PORT.index else (packet,):
                if piece.ttl > 1:
                    self._on_sent(flow, index, piece.frame[ETHERNET:])
                    if home.name != LOCAL and home.index != index:
                        send(home.name, piece.frame[ETHERNET:])
                piece.port, piece.is_injected = home, True
                yield piece

    def on_arrival(self, flow: bytes, index: int) -> None:
        """Note a plain packet's arrival. The kernel itself gives it to any listeners there."""
        if index in self._joined(flow):
            self._note_native(flow, None)

    def deliver(self, flow: bytes, packet: bytes) -> None:
        """Give the listeners a tree's copy of a packet, unless they get it in another way.

        It goes to one interface only, since Linux shows a plain socket the copies on all of them.
        """
        is_own = flow[: len(flow) // 2] in self.homes
        if (joined := self._joined(flow)) and not is_own and not self.is_native(flow, None):
            self._deliver(joined[0], packet)

    def is_native(self, flow: bytes, index: int | None) -> bool:
        """Tell whether the kernel delivers a flow on an interface, or to the programs (None)."""
        until = self.native.get((flow, index))
        return until is not None and self._clock.time() < until

    def _on_sent(self, flow: bytes, index: int, packet: bytes) -> None:
        """Note that a program has sent by an interface, and serve the listeners on the others."""
        self._note_native(flow, index)
        if (joined := self._joined(flow)) and index not in joined:
            self._deliver(joined[0], packet)

    def _joined(self, flow: bytes) -> Sequence[int]:
        return *self.listeners.get(flow, ()), *self.listeners.get(flow[len(flow) // 2 :], ())

    def _note_native(self, flow: bytes, index: int | None) -> None:
        self.native[flow, index] = self._clock.time() + NATIVE_TIME
        self.native.move_to_end((flow, index))
        if len(self.native) > _MAX_NATIVE:
            self.native.popitem(last=False)
