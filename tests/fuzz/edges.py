"""A router's edges as a target: one with PIM routers, one with a box, and an upstream one."""

from functools import cache
from io import BytesIO

from lsrd.forwarding import ipv4
from lsrd.forwarding.mpls import plain_frame
from lsrd.router import wire
from lsrd.sim import Network, from_sketch
from lsrd.sim.customer import packets
from lsrd.sim.customer.messages import Assert, Metric, Register
from lsrd.sim.customer.settings import CustomerSettings
from lsrd.sim.links import bytes_of
from tests.frames import datagram
from tests.fuzz import routers

SKETCH = "r2-lan1 r2-box r2-provider r2-r1-h1 r1-lan1 lan1-pim1-h2 lan1-pim2-h3"
WAYS = "eth1", "eth2", "eth3"
"""Into r2."""

_ANY_SOURCE, _CHANNELS = ("239.1.1.1", "ff0e::1", "239.2.2.2"), ("232.1.1.1", "ff3e::1")
_CONFIG = {
    "groups": {"239.2.2.2": {"mode": "shared", "rp": "10.255.0.1"}, "239.77.0.0/16": "deny"},
    "ssm-map": {"232.1.0.0/16": ["10.1.3.2"]},
}
_EDGES = {
    "eth2": {"role": "edge", "immediate-leave": True, "allow-sends": []},
    "eth3": {"role": "edge", "upstream": True},
}


def edge_network(taps=()):
    """With streams into and out of the customers' sites, and from the provider."""
    net = Network(
        from_sketch(SKETCH),
        ipv6=True,
        config=_CONFIG,
        routers={"r2": {"interfaces": _EDGES}},
        customers={"pim2": CustomerSettings(always_prunes_shared_tree=True)},
        capture=BytesIO(),
        taps=taps,
    )
    for group in _ANY_SOURCE + _CHANNELS:
        for sender in "h1", "h2", "provider":
            for host in "h3", "box":
                net.join(host, group, source=sender if group in _CHANNELS else None)
            net.stream(sender, group, rate=0.2)
    net.run(0.5)
    return net


@cache
def steps():
    """What r2 hears on its edges as members come and go, and the messages that are rare there."""
    heard = {}

    def tap(port, payload):
        own = port.peer.attachment
        if own.node == "r2" and own.name in WAYS:
            heard[bytes([WAYS.index(own.name)]) + bytes_of(payload)] = None

    net = edge_network([tap])
    net.run(6)
    for member in list(net.members):
        net.leave(member)
    net.run(1)
    ours = net.plan.interfaces["r2"]["eth1"].mac
    others = [wire.encode(each, bytes(6), ours) for each in routers.messages()]
    others += (ours + frame[6:] for frame in _rare_frames(net))
    return [*heard, *(b"\0" + frame for frame in others if frame[12] != 0x88)]


def _rare_frames(net):
    """Asserts, Null-Registers, and a Register in fragments."""
    port = net.plan.interfaces["pim1"]["eth1"]
    for own, rp in zip((port.address, port.link_local), net.plan.rp_addresses["r2"], strict=True):
        flow = next(
            (s.source, s.group)
            for s in net.streams
            if s.host == "h2" and s.group.version == rp.version
        )
        far = net.address_of("h1", flow[1])
        to_all, dr = packets.ALL_PIM_ROUTERS[rp.version], port.address_for(rp)
        sent = [
            packets.write(own, to_all, Assert(far, flow[1], Metric(False, 1, 1))),
            packets.write(dr, rp, Register(*flow, None)),
        ]
        if rp.version == 4:
            long = packets.write(dr, rp, Register(*flow, datagram(*flow, size=100)))
            sent += ipv4.fragments(long, 100)
        yield from (plain_frame(packet, port.mac) for packet in sent)
