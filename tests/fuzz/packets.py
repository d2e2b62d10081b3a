"""Targets that take a frame or a stream, and keep no state from one input to the next."""

from functools import cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from itertools import product

from lsrd.core.message import Malformed
from lsrd.dataplane.offload import VNET_HEADER, wire_frames
from lsrd.forwarding.entry import Action, AnySource, Branch, Entry, Flow, Label, Port, Role, Space
from lsrd.forwarding.forwarder import Forwarder
from lsrd.forwarding.plane import PlaneLimits
from lsrd.router import wire
from lsrd.services.ldp.messages import PORT
from lsrd.sim.clock import VirtualClock
from tests.dataplane.conftest import Recorder
from tests.frames import SENDER, datagram, frame
from tests.fuzz.sealing import sealed

SOURCE = IPv4Address("10.0.0.1")
GROUP, SHARED, EVERYONE = map(IPv4Address, ["239.1.1.1", "239.1.1.2", "255.255.255.255"])
FLOW6 = Flow(IPv6Address("2001:db8::1"), IPv6Address("ff0e::1"))
PORTS = [
    Port("core0", 1, Role.CORE, bytes([2, 0, 0, 0, 0, 1]), 1512),
    Port("core1", 2, Role.CORE, bytes([2, 0, 0, 0, 0, 2]), 100),
    Port("edge0", 3, Role.EDGE, bytes([2, 0, 0, 0, 0, 3]), 1500),
    Port("edge1", 4, Role.EDGE, bytes([2, 0, 0, 0, 0, 4]), 68),
]


def decode(data):
    """What a router takes in, it may have to show."""
    try:
        message = wire.decode(sealed(data))
    except Malformed:
        return False
    return message is not None and str(message) and hash(message) is not None


def read_stream(data):
    """Where TCP cuts a stream makes no difference."""
    whole, in_pieces = (wire.stream_codec(PORT).reader() for _ in range(2))
    pdus, size = whole(data), 1 + sum(data[-1:]) % 32
    assert pdus == [p for at in range(0, len(data), size) for p in in_pieces(data[at : at + size])]
    return list(map(str, pdus))


def forward(data):
    """The first byte picks the port. No copy is too long for its own."""
    copies, heard = [], Recorder()
    plane = heard.plane = Forwarder(
        VirtualClock(), heard, lambda *c: copies.append(c), PlaneLimits()
    )
    for port in PORTS:
        plane.set_port(port)
    plane.set_sources({IPv4Network("10.0.0.0/24"): "edge0", IPv6Network("2001:db8::/64"): "edge0"})
    plane.set_broadcast_ports([9999])
    for entry in _table():
        plane.install(entry)
    plane.receive(PORTS[sum(data[:1]) % len(PORTS)].name, sealed(data[1:]))
    mtus = {port.name: port.mtu for port in PORTS}
    assert all(len(copy) - 14 <= mtus[name] for name, copy, _ in copies)
    return copies


def traffic():
    stacks = (), (16,), (17, 16), (6, 16), (0,)
    flows = FLOW6, *((SOURCE, to) for to in (GROUP, SHARED, EVERYONE, "10.9.1.1"))
    for way, labels, flow, flags in product(b"\0\2", stacks, flows, (0, 0x4000)):
        yield bytes([way]) + frame(datagram(*flow, size=120, fragment=flags), labels)


def finish(data):
    """The kernel always puts a whole note in front."""
    note, rest = data[: VNET_HEADER.size].ljust(VNET_HEADER.size, b"\0"), data[VNET_HEADER.size :]
    frames = wire_frames(note + sealed(rest))
    assert all(len(each) <= len(rest) for each in frames)
    return frames


def unfinished():
    for labels, (kind, protocol) in product([(), (16,)], [(0, 17), (1, 6), (5, 17)]):
        packet = bytearray(datagram(SOURCE, GROUP, size=200, protocol=protocol))
        packet[32] = 0x50  # the length of TCP's header
        yield VNET_HEADER.pack(1, kind, 0, 50, 34 + 4 * len(labels), 6) + frame(
            bytes(packet), labels
        )
    yield VNET_HEADER.pack(1, 5, 0, 50, 54, 6) + frame(datagram(*FLOW6, size=200))


@cache
def _table():
    branches = (
        Branch("core0", SENDER, (6, 16)),
        Branch("core1", None, (16,)),
        Branch("edge0", None, ()),
        Branch("edge1", None, ()),
    )
    flows = Flow(SOURCE, GROUP), Flow(SOURCE, EVERYONE), AnySource(SHARED), FLOW6
    trees = *flows, *(Label(space, 16) for space in Space), IPv4Network("10.9.0.0/16")
    popped = (Entry(Label(space, 17), None, (), Action.POP) for space in Space)
    return [*(Entry(tree, None, branches) for tree in trees), *popped]
