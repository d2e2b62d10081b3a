"""Tests Multicast Router Discovery (RFC 4286), in virtual time and with a snooping Linux bridge."""

import signal
import socket
import time
from ipaddress import IPv4Address, IPv6Address
from itertools import islice, pairwise

import pytest
from scapy.layers import igmp, inet6
from scapy.layers.inet import IP, IPOption_Router_Alert
from scapy.layers.l2 import Ether

from lsrd.core.message import Malformed
from lsrd.errors import BadInput
from lsrd.router import wire
from lsrd.router.wire.dissect import dissect, protocols
from lsrd.services.membership.messages import MldQuery, MrdType, Query, RouterDiscovery
from lsrd.sim import from_sketch
from tests.daemon.test_kernel import ip, sysctl
from tests.frames import SENDER
from tests.needs import eventually
from tests.stories import PLANES, Virtual, built
from tests.tshark import FAULTY, columns

ADVERTISEMENT, SOLICITATION, TERMINATION = MrdType
each_family = pytest.mark.parametrize("family", [4, 6])


def solicitation(family, source=None, destination=None, **fields):
    """Return a Solicitation as Scapy makes it: the RFC's four bytes, with no padding."""
    if family == 4:
        header = IP(src=source or "0.0.0.0", dst=destination or "224.0.0.2", ttl=1)
        header.options = [IPOption_Router_Alert()]
        packet, mac = header / igmp.IGMPv3_MRS(**fields), "01:00:5e:00:00:02"
    else:
        header = inet6.IPv6(src=source or "fe80::99", dst=destination or "ff02::2", hlim=1)
        alert = inet6.IPv6ExtHdrHopByHop(options=[inet6.RouterAlert()])
        packet, mac = header / alert / inet6.ICMPv6MRD_Solicitation(**fields), "33:33:00:00:00:02"
    return bytes(Ether(src=SENDER.hex(":"), dst=mac) / packet)


class Overheard(Virtual):
    """A network that records MRD messages. r1 has an edge interface, eth1, and a core one, eth2."""

    def __init__(self, ipv6=True, **how):
        self._sent = []
        super().__init__(from_sketch("h1-r1-r2"), ipv6=ipv6, taps=[self._tap], **how)

    def _tap(self, port, payload):
        if isinstance(message := getattr(payload, "message", None), RouterDiscovery):
            self._sent.append((str(port), port.now, message))

    def sent(self, family, port="r1:eth1"):
        ours = (each[1:] for each in self._sent if each[0] == port)
        return [(when, message) for when, message in ours if message.address.version == family]

    def hear(self, frame):
        self.router("r1").on_message("eth1", SENDER, wire.decode(frame))


@each_family
@pytest.mark.parametrize(("port", "numbers"), [("r1:eth1", (20, 2)), ("r1:eth2", (0, 0))])
def test_three_advertisements_come_quickly_then_one_every_20_s_then_a_termination(
    family, port, numbers
):
    net = Overheard()
    net.run(65)
    net.stop("r1")

    *advertisements, (_, last) = net.sent(family, port)
    pauses = [later - earlier for (earlier, _), (later, _) in pairwise(advertisements)]
    assert advertisements[0][0] == 0
    assert [0.1 <= each < 2 for each in pauses[:2]] == [True] * 2
    assert [19.5 <= each <= 20.5 for each in pauses[2:]] == [True] * 3
    assert {
        (each.kind, each.interval, each.query_interval, each.robustness)
        for _, each in advertisements
    } == {(ADVERTISEMENT, 20, *numbers)}
    assert last.kind is TERMINATION


@each_family
def test_a_flood_of_solicitations_is_answered_at_a_bounded_rate(family):
    net = Overheard()
    net.run(5)
    before = len(net.sent(family))
    for _ in range(50):
        net.hear(solicitation(family))
    net.run(2)
    assert len(net.sent(family)) == before + 1

    for _ in range(300):
        net.hear(solicitation(family))
        net.run(0.01)
    times = [when for when, _ in net.sent(family)[before + 1 :]]
    assert len(times) >= 2
    assert all(later - earlier >= 0.1 for earlier, later in pairwise(times))


def test_a_solicitation_from_another_subnet_is_counted_and_not_answered():
    net = Overheard()
    net.run(5)
    net.hear(solicitation(4, "192.0.2.1"))
    net.run(2)
    assert (len(net.sent(4)), net.drops("r1")["bad-message"]) == (3, 1)


@pytest.mark.parametrize(
    ("frame", "why"),
    [
        (solicitation(4, destination="224.0.0.1"), "Solicitation to 224.0.0.1"),
        (solicitation(6, destination="ff02::6a"), "Solicitation to ff02::6a"),
        (solicitation(6, "2001:db8::1"), "not link-local"),
        (solicitation(4, chksum=1), "bad MRD checksum"),
        (solicitation(6, cksum=1), "bad MRD checksum"),
        (solicitation(6, destination="ff02::6a", type=151), "truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_faulty_message_is_refused(frame, why):
    with pytest.raises(Malformed, match=why):
        wire.decode(frame)


def test_advertisements_follow_the_querier_and_the_config():
    net = Overheard(ipv6=False)
    net.run(5)
    query = Query(IPv4Address("10.0.0.1"), robustness=3, interval=125)
    net.router("r1").on_message("eth1", SENDER, query)
    assert len(net.sent(4)) == 3
    net.reload("r1", {"igmp": {"advertisement-interval": "4s"}})
    latest = net.sent(4)[-1][1]
    assert (latest.interval, latest.query_interval, latest.robustness) == (4, 125, 3)

    net.reload("r1", {"igmp": {"advertisement-interval": "0s"}})
    net.run(30)
    assert net.sent(4)[-1][1].kind is TERMINATION
    for interval in "3s", "181s", "4500ms":
        with pytest.raises(BadInput, match="whole seconds from 4s to 180s"):
            net.reload("r1", {"mld": {"advertisement-interval": interval}})


def test_an_edge_without_ipv6_advertises_it_once_it_hears_a_switchs_mld_query():
    net = Overheard(ipv6=False)
    net.run(5)
    assert net.sent(6) == []
    net.hear(wire.encode(MldQuery(IPv6Address("fe80::1")), SENDER, None))
    assert [each.kind for _, each in net.sent(6)] == [ADVERTISEMENT]


def test_tshark_and_lsrd_decode_read_both_families(tmp_path):
    with (path := tmp_path / "a.pcapng").open("wb") as file:
        net = Overheard(capture=file)
        net.stop("r1")
    ipv4 = columns(path, "igmp.type", "ip.ttl", "ip.opt.ra", where="ip.dst == 224.0.0.106")
    fields = "icmpv6.type", "ipv6.hlim", "icmpv6.checksum.status", "icmpv6.code"
    ipv6 = columns(path, *fields, "icmpv6.mcast_ra.query_interval", where="ipv6.dst == ff02::6a")

    assert columns(path, "frame.number", where=FAULTY) == []
    assert set(map(tuple, ipv4)) == {("0x30", "1", "0"), ("0x32", "1", "0")}
    assert set(map(tuple, ipv6)) == {
        ("151", "1", "1", "20", "20"),
        ("151", "1", "1", "20", "0"),
        ("153", "1", "1", "0", ""),
    }
    for _, message in net.sent(4) + net.sent(6):
        assert protocols(dissect(wire.encode(message, SENDER, None)))[-1] == "mrd"
    advertisement = wire.encode(net.sent(4)[0][1], SENDER, None)
    assert advertisement[-8:] == bytes.fromhex("30 14 cfd5 0014 0002")


BRIDGES = "lan", "lancore"
GROUPS = "232.1.1.1", "ff3e::8000:1"


def advertising(interval):
    return {key: {"advertisement-interval": interval} for key in ("igmp", "mld")}


@pytest.fixture(scope="module", params=PLANES)
def snooped(request):
    """The source's LAN and a core LAN are snooping bridges that query, with the lowest address.

    Trees cross the core as plain IP. The routers have sent no Advertisement yet.
    """
    config = advertising("0s") | {"neighbors": {"labelled-joins": False}}
    sketch = "src-lan r1-lan r1-lancore r2-lancore r2-h1"
    with built(request.param, sketch, config, ipv6=True) as net:
        for lan in BRIDGES:
            sysctl(net, lan, "ipv6/conf/br0/disable_ipv6", 0)
            ip(net, lan, "-6 address flush dev br0")
            ip(net, lan, "address add fe80::1/64 dev br0 nodad")
            ip(net, lan, "address add 10.0.0.1/32 dev br0")
            # A bridge floods until its hosts have had the response interval, here 0.1 s.
            options = "mcast_query_use_ifaddr 1 mcast_query_response_interval 10"
            options += " mcast_igmp_version 3 mcast_mld_version 2 mcast_snooping 1"
            # A bridge that hears a query before it sends its first stays silent for 255 s.
            net.lab.signal_daemon("r1", signal.SIGSTOP)
            ip(net, lan, f"link set br0 type bridge {options}")
            ip(net, lan, "link set br0 type bridge mcast_querier 1")
            net.lab.signal_daemon("r1", signal.SIGCONT)
        yield net


def test_streams_cross_snooping_bridges_once_the_routers_advertise(snooped):
    net = snooped
    eventually(lambda: net.show("r1", "interfaces")[0]["mld_querier"] == "fe80::1")
    members = [net.listen("h1", group, source="src") for group in GROUPS]
    net.run_until(lambda: len([row for row in net.show("r1", "trees") if row["out"]]) == 2)
    eventually(lambda: not gets_a_stream(net, members[1]))

    for router in "r1", "r2":
        net.reload(router, advertising("20s"))
    for member in members:
        eventually(lambda member=member: gets_a_stream(net, member))
        before = member.tally.received
        net.stream("src", str(member.group), count=100, rate=1000)
        net.run_until(lambda member=member, goal=before + 100: member.tally.received >= goal)


def gets_a_stream(net, member):
    """Send a short stream, and tell whether the member gets any of it."""
    before = member.tally.received
    stream = net.stream("src", str(member.group), count=10, rate=100)
    net.run_until(lambda: not stream.running)
    return member.tally.received > before


@each_family
def test_a_solicitation_reaches_the_daemon_and_is_answered(snooped, family):
    net, eth_p_all = snooped, socket.htons(3)
    net.reload("r2", advertising("0s"))
    with net.lab.inside("h1"), socket.socket(socket.AF_PACKET, socket.SOCK_RAW, eth_p_all) as host:
        host.bind(("eth1", 3))
        host.settimeout(10)
        deadline = time.monotonic() + 20
        frames = iter(lambda: time.monotonic() < deadline and host.recv(2000), False)
        messages = map(wire.decode, frames)
        advertisements = (
            each
            for each in messages
            if isinstance(each, RouterDiscovery)
            and (each.kind, each.address.version) == (ADVERTISEMENT, family)
        )
        net.reload("r2", advertising("180s"))
        assert [each.interval for each in islice(advertisements, 3)] == [180] * 3

        host.send(solicitation(family))

        assert next(advertisements, None)
