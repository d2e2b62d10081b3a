"""A running router as a target, and what such a router hears, as seeds for every target."""

import os
from functools import cache
from io import BytesIO
from ipaddress import ip_address
from pathlib import Path

from hypothesis import HealthCheck, Phase, given, settings

from lsrd.captures.reader import read_capture
from lsrd.forwarding.drops import Drop
from lsrd.router import wire
from lsrd.services.ldp.messages import PORT, Unreadable
from lsrd.services.membership.messages import (
    MldQuery,
    MldReport,
    Query,
    Record,
    RecordType,
    Report,
)
from lsrd.sim import Network, from_sketch
from lsrd.sim.links import ControlFrame, bytes_of
from tests.codecs.test_wire import GROUPS, KINDS, R1
from tests.fuzz.sealing import sealed, sealed_pdu

SKETCH = "h1-r1-r2-r3-h3 r2-h2"
WAYS = "eth1", "eth2", "eth3", "r1", "r3"
"""Into r2: its interfaces, and its LDP sessions."""
THEN = b"\0then\0"
LIFETIME = 200
"""In steps. A new network for each input would take most of the time."""

PINGS = [
    words | {"trace": trace}
    for words in (
        {"target": "10.255.0.3"},
        {"target": "10.1.1.2", "group": "232.2.2.2"},
        {"target": "fd00:1::2", "group": "ff3e::2"},
        {"lsp-id": 1, "mp2mp": True},
    )
    for trace in (False, True)
]
"""From r1, for an LSP of each kind."""

_MLDP = {"mode": "mldp", "root": str(R1)}
_MORE_GROUPS = {
    **{group: {"mode": "dense"} for group in ("239.255.0.1", "ff0e::1")},
    **{group: {"mode": "ssm"} for group in ("232.1.1.1", "ff3e::1")},
    **dict.fromkeys(["232.2.2.2", "ff3e::2"], _MLDP),
    **{group: {"mode": "bier"} for group in ("239.253.0.1", "232.3.3.3", "ff0e::3")},
    "239.254.0.1": _MLDP | {"type": "mp2mp", "lsp-id": 1},
}
_ROUTE = {"id": 1, "path": ["10.255.0.2", "10.255.0.3"], "prefixes": ["192.0.2.0/24"]}
_EXPLICIT = {"r1": {"ldp": {"explicit-routes": [_ROUTE]}}}
_ETHERNET = 1
_UNREAD = Drop.MALFORMED, Drop.BAD_MESSAGE


def busy_network(taps=()):
    """With a tree of each mode through r2. It encodes its messages, as a daemon must."""
    config = {"groups": GROUPS | _MORE_GROUPS, "ldp": {}}
    how = {"config": config, "routers": _EXPLICIT, "capture": BytesIO(), "taps": taps}
    net = Network(from_sketch(SKETCH), ipv6=True, **how)
    for group in config["groups"]:
        for host in "h2", "h3":
            net.join(host, group, source="h1" if group.startswith(("232", "ff3e")) else None)
        net.stream("h1", group, rate=0.5)
    net.run(0.5)
    return net


class Victim:
    """An input is steps with THEN between them: a byte that picks the way in, and what comes."""

    def __init__(self, build=busy_network, ways=WAYS):
        self._build, self._ways = build, ways
        self._net, self._history = None, []

    def __call__(self, data):
        if len(self._history) >= LIFETIME or not self._net:
            self._net, self._history = self._build([_check_readable]), []
        try:
            return any([self._take(step) for step in data.split(THEN) if step])  # noqa: C419
        except Exception as error:
            error.whole_input, self._net = THEN.join(self._history), None
            raise

    def _take(self, step):
        way, net = self._ways[step[0] % len(self._ways)], self._net
        self._history.append(step)
        if not (self._on_link if way in net.ports["r2"] else self._in_session)(way, step[1:]):
            self._history.pop()
            return False
        net.run(0.05)
        if len(self._history) % 20 == 0:
            for table in net.router("r2").tables():
                net.show("r2", table)
        return True

    def _on_link(self, interface, data):
        port = self._net.ports["r2"][interface]
        drops = self._net.router("r2").host.table.drops
        before = drops()
        port.receive(port, sealed(data))
        return all(drops().get(each) == before.get(each) for each in _UNREAD)

    def _in_session(self, peer, data):
        pdus = wire.stream_codec(PORT).reader()(sealed_pdu(data))
        faults = (each for pdu in pdus for each in pdu.messages if isinstance(each, Unreadable))
        if not pdus or any(each.status.is_fatal for each in faults):  # keep the session for more
            return False
        for end in list(self._net.router("r2").host.streams.connections):
            if end.endpoint and end.remote == self._net.plan.router_ids[peer]:
                end.endpoint.on_data(pdus[0])
        return True


def _check_readable(port, payload):
    """Whatever it has been told, a router says only what its peers can read."""
    if isinstance(payload, ControlFrame) and not payload.labels:
        wire.decode(payload.frame)


@cache
def steps():
    """What r2 hears as trees come, are probed and go; every kind of message; other people's."""
    heard = {}

    def tap(port, payload):
        if port.peer.attachment.node == "r2":
            frame = bytes_of(payload)
            if pdu := _tcp_payload(frame):
                heard[bytes([WAYS.index(port.attachment.node)]) + pdu] = None
            else:
                heard[bytes([WAYS.index(port.peer.attachment.name)]) + frame] = None

    net = busy_network([tap])
    for words in PINGS:
        assert net.ping("r1", count=1, timeout=0.02, **words)["ok"]
    for group in "232.1.1.1", "ff0e::1":
        net.trace("r3", "h1", group, 0.1)
    for member in list(net.members):
        net.leave(member)
    net.run(3)
    net.stop("r1")
    near, far = net.plan.interfaces["r2"]["eth1"].mac, net.plan.interfaces["r1"]["eth2"].mac
    for message in messages():
        for way in b"\0", b"\2":
            heard[way + wire.encode(message, far, near)] = None
    for frame in _public_frames():
        heard[b"\3" + pdu if (pdu := _tcp_payload(frame)) else b"\0" + frame] = None
    return list(heard)


def frames():
    return list(dict.fromkeys(step[1:] for step in steps() if step[0] < WAYS.index("r1")))


def pdus():
    return [step[1:] for step in steps() if step[0] >= WAYS.index("r1")]


def public(pattern):
    folder = os.environ.get("LSRD_PUBLIC_DATA")
    return sorted(Path(folder).glob(pattern)) if folder else []


def _public_frames():
    for path in public("*/*.pcap"):
        records = read_capture(BytesIO(path.read_bytes()))
        yield from [each.data for each in records if each.link_type == _ETHERNET][:40]


def _tcp_payload(frame):
    is_tcp = frame[12:15] == b"\x08\x00\x45" and frame[23] == 6
    return frame[34 + 4 * (frame[46] >> 4) :] if is_tcp else None


@cache
def messages():
    """A few for each codec, and the older versions of IGMP and MLD."""
    found = [Query(R1, version=1)]
    for query, report, *addresses in (
        (Query, Report, "10.1.2.2", "239.255.0.1"),
        (MldQuery, MldReport, "fe80::2", "ff0e::1"),
    ):
        sender, group = map(ip_address, addresses)
        found.append(query(sender, group, version=2))
        for kind in RecordType.IS_EX, RecordType.TO_IN:
            found.append(report(sender, (Record(kind, group),), version=2))
    few = settings(max_examples=3, phases=[Phase.generate], database=None, derandomize=True)
    for strategy in KINDS.values():

        @settings(few, deadline=None, suppress_health_check=list(HealthCheck))
        @given(strategy)
        def keep(message):
            found.append(message)

        keep()
    return found
