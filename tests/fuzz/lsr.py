"""Targets for what an LSR reads besides messages: SYNs to LDP's port, and expired packets."""

from functools import cache
from ipaddress import IPv4Network

from lsrd.daemon.tcp_md5 import check_syn
from lsrd.forwarding import ipv4
from lsrd.sim import Network, from_sketch
from tests.daemon.test_tcp_md5 import syn
from tests.frames import datagram, frame
from tests.fuzz.sealing import sealed

_KEYS = {IPv4Network("10.0.0.0/8"): b"key"}


def check_signature(data):
    """The kernel passes on only packets with a sound IP header."""
    return bool(ipv4.end_of_packet(data, 0)) and check_syn(data, 646, _KEYS) is None


def syns():
    return [syn(key) for key in (b"key", b"other", None)]


@cache
def _network():
    net = Network(from_sketch("h1-r1-r2-r3-r4"), config={"ldp": {}, "icmp": {"max-rate": 1000}})
    net.run(1)
    return net


def expire(data):
    """A frame draws at most one error, and an error draws none."""
    net = _network()
    port = net.ports["r2"]["eth1"]
    before = net.show("r2", "status")["time_exceeded_sent"]
    port.receive(port, port.attachment.mac + sealed(data)[6:])
    net.run(0.002)
    errors = net.show("r2", "status")["time_exceeded_sent"] - before
    assert errors <= 1
    return errors


def expiring():
    label = next(r["out_label"] for r in _network().show("r1", "pft") if "255.0.4/" in r["fec"])
    ends = ("10.1.1.2", "10.255.0.4"), ("192.0.2.1", "10.255.0.4"), ("2001:db8::1", "2001:db8::2")
    for labels in (label,), (label, 77), (label, 7, 99, 2), (77,), (0,):
        for protocol in 17, 1, 58, 44, 60:
            yield from (frame(datagram(*pair, protocol=protocol), labels, ttl=1) for pair in ends)
