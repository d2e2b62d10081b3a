"""Decides how the streams of the router's own programs pass between the kernel and the forwarder.

The kernel treats these programs as any host's: what they send leaves by one interface, and they
hear only what arrives where they have joined. The forwarder adds the copies that are missing, and
this module keeps it from adding one that the kernel has already made. `dataplane/ebpf/local.h` does
the same in the kernel.
"""

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence

from lsrd.clock import Clock
from lsrd.forwarding.entry import LOCAL, Address, AnySource, Flow, Port, Role

LOCAL_PORT = Port(LOCAL, 1, Role.EDGE, bytes(6), 0xFFFF)
"""The loopback interface, which has index 1 in every network namespace."""
HOST_MTU = 1500
"""The size into which IPv4 sent by the loopback interface is cut, as a host on a LAN would."""
NATIVE_TIME = 3.0
"""Seconds for which a link gets no copy of a stream, after the kernel has put a packet there."""
MAX_LISTENERS = 4096
"""The most memberships, each of one source or any on one interface, that programs may have."""

Listeners = Mapping[Flow | AnySource, Sequence[int]]
"""The indexes of the interfaces on which programs have joined each (S, G) and (*, G)."""

_SENT = b"\xff\xff"
_MAX_NATIVE = 4096


def as_sent_by(index: int, frame: bytes) -> bytes:
    """Mark a frame that a program has sent, with a source MAC that names the interface."""
    return frame[:6] + _SENT + index.to_bytes(4) + frame[12:]


def sent_by(frame: bytes) -> int | None:
    """Return the index that `as_sent_by` has put in a frame, if it has."""
    return int.from_bytes(frame[8:12]) if frame[6:8] == _SENT else None


class LocalStreams:
    """What the forwarder knows of the router's programs. Flows are given as packed addresses."""

    def __init__(self, clock: Clock, deliver: Callable[[int, bytes], object]) -> None:
        """`deliver` gives an IP packet to the sockets that have joined on an interface."""
        self._clock = clock
        self._deliver = deliver
        self.homes: dict[bytes, str] = {}
        """For each of the router's own addresses, the edge at which its streams enter."""
        self.listeners: dict[bytes, Sequence[int]] = {}
        """The interfaces' indexes, by flow or by group alone."""
        self.native: OrderedDict[tuple[bytes, int | None], float] = OrderedDict()
        """Until when an interface, or with None the programs, get a flow without the forwarder."""

    def set_homes(self, homes: Mapping[Address, str]) -> None:
        self.homes = {address.packed: edge for address, edge in homes.items()}

    def set_listeners(self, listeners: Listeners) -> None:
        self.listeners = {
            (tree.source.packed if isinstance(tree, Flow) else b"") + tree.group.packed: indexes
            for tree, indexes in listeners.items()
        }

    def on_sent(self, flow: bytes, index: int, packet: bytes) -> None:
        """Note that a program has sent by an interface, and serve the listeners on the others."""
        self._note_native(flow, index)
        if (joined := self._joined(flow)) and index not in joined:
            self._deliver(joined[0], packet)

    def on_arrival(self, flow: bytes, index: int) -> None:
        """Note a plain packet's arrival, since the kernel gives it to the listeners there."""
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
        until = self.native.get((flow, index))
        return until is not None and self._clock.time() < until

    def _joined(self, flow: bytes) -> Sequence[int]:
        return *self.listeners.get(flow, ()), *self.listeners.get(flow[len(flow) // 2 :], ())

    def _note_native(self, flow: bytes, index: int | None) -> None:
        self.native[flow, index] = self._clock.time() + NATIVE_TIME
        self.native.move_to_end((flow, index))
        if len(self.native) > _MAX_NATIVE:
            self.native.popitem(last=False)
