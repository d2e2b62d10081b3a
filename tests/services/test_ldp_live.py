"""Tests LDP between real daemons over TCP, and its sessions with a peer that misbehaves."""

import socket
import subprocess
from contextlib import contextmanager
from dataclasses import replace
from ipaddress import IPv4Address, IPv4Network

import pytest

from lsrd.router import wire
from lsrd.services.ldp import messages as m
from lsrd.services.ldp.status import Status
from lsrd.sim import from_sketch
from tests.command import PROJECT, lsrd_json
from tests.frames import parts
from tests.needs import eventually, tool
from tests.services.test_ldp import LINE, bound, ldp, settled
from tests.stories import built


@pytest.mark.parametrize(("mtu", "null"), [(None, "implicit-null"), (1500, "explicit-null")])
def test_iperf_over_tcp_through_three_hops(live, mtu, null):
    topology, iperf = from_sketch(LINE), tool("iperf")
    links = tuple(replace(link, mtu=mtu) for link in topology.links)
    net = live(replace(topology, links=links), ldp(egress_label=null))
    net.run_until(lambda: bound(net, "r4", "10.1.1.0/24"))
    settled(net, "r1", "r2", "r3")
    with net.lab.inside("h2"):
        server = subprocess.Popen([iperf, "-s", "-P1", "-yC"], stdout=subprocess.PIPE, text=True)
        eventually(lambda: ":5001" in subprocess.getoutput(f"{tool('ss')} -ltn"))

    with server, net.lab.capture(("r2", "r3")) as capture, net.lab.inside("h1"):
        subprocess.run([iperf, "-c", "10.1.2.2", "-n", "4M"], check=True, timeout=60)
        assert int(server.stdout.read().split(",")[7]) >= 4 << 20

    full = [parts(each.data) for each in capture.frames if len(each.data) > 1400]
    assert {labels[0][0] for labels, _ in full} == {bound(net, "r2")["out_label"]}
    assert max(len(packet) for _, packet in full) == (1496 if mtu else 1500)


def test_a_session_between_loopbacks_lasts_with_explicit_null_and_label_0_is_delivered(live):
    net = live("h1-r1-r2", ldp(egress_label="explicit-null", keepalive_time="3s"))
    net.run_until(lambda: bound(net, "r1", "10.255.0.2/32"))
    with net.lab.inside("r2"):
        service = socket.socket(type=socket.SOCK_DGRAM)
    service.bind(("10.255.0.2", 7))
    service.settimeout(5)
    net.settle()

    with net.lab.inside("h1"):
        client = socket.socket(type=socket.SOCK_DGRAM)

    with service, client, net.watching("r1", "r2") as frames:
        for number in range(30):  # three times the keepalive time
            client.sendto(bytes([number]), ("10.255.0.2", 7))
            assert service.recv(9) == bytes([number])
            net.run(0.3)

    assert {parts(frame)[0][0][0] for _, frame in frames if parts(frame)[1][22:24] == b"\0\7"} == {
        0
    }
    assert net.lab.log_path("r1").read_text().count("the LDP session with") == 1


def ping(net, *options):
    """Ping h2 from h1, until the first reply or error, and return the output."""
    with net.lab.inside("h1"):
        return subprocess.getoutput(f"{tool('ping')} -nc1 -W10 {' '.join(options)} 10.1.2.2")


def test_the_ends_of_an_lsp_mind_the_ttl_and_the_mtu(live):
    topology = from_sketch(LINE)
    links = *topology.links[:-1], replace(topology.links[-1], mtu=1300)
    net = live(replace(topology, links=links), ldp(egress_label="explicit-null"))
    net.run_until(lambda: bound(net, "r4", "10.1.1.0/24"))
    settled(net, "r1", "r2", "r3")

    assert ["Time to live exceeded" in ping(net, f"-t{ttl}") for ttl in (1, 4)] == [True, True]
    assert " 1 received" in ping(net, "-t5")
    assert " 1 received" in ping(net, "-s1400 -Mdont")
    assert "mtu = 1300" in ping(net, "-s1400 -Mdo")


@pytest.mark.live
def test_a_crashed_daemons_kernel_stops_pushing_labels_that_have_gone_stale():
    with built("ebpf", LINE, ldp()) as net:
        settled(net, "r1", "r2")
        net.kill("r2")
        net.stop("r3")

        eventually(lambda: " 1 received" in ping(net, "-W1"))


def test_a_session_that_cannot_connect_says_why(live):
    net = live("r1-r2", ldp(), {"r2": ldp(transport_address="10.255.9.9")})

    net.run_until(lambda: any(row["error"] for row in net.show("r2", "ldp")))

    assert "from 10.255.9.9 to 10.255.0.1: Cannot assign" in net.show("r2", "ldp")[0]["error"]


def test_the_raw_planes_rules_and_routes_go_when_it_stops(live):
    net = live(LINE, ldp())
    settled(net, "r1")

    net.stop("r1")

    with net.lab.inside("r1"):
        assert "6456" not in subprocess.getoutput(
            f"{tool('ip')} rule; {tool('ip')} route show table all"
        )


@pytest.mark.live
def test_the_papers_example_live_and_simulated(tmp_path):
    topology, shipped = (
        PROJECT / "containerlab" / name for name in ("pim-mpls.clab.yml", "pim-mpls-example.yml")
    )
    # h2 joins 30 ms before a datagram. That is always enough in virtual time, but in a lab only if
    # four daemons get a CPU at once. So there the source pauses 2 s before h2 joins, and the
    # tables are read as long after.
    paused = tmp_path / "paused.yml"
    later = shipped.read_text().replace("4500ms, show", "5900ms, show")
    paused.write_text(later.replace("count: 90", "count: 20"))
    for *command, scenario in ("sim", shipped), ("lab", "run", paused):
        result = lsrd_json(*command, topology, "--scenario", scenario)
        tables = {(dump["router"], dump["table"]): dump["rows"] for dump in result["dumps"]}

        def lib(router, owner, tables=tables):
            return [row for row in tables[router, "lib"] if row["owner"] == owner]

        [at_4], [at_3] = tables["r4", "lsg"], tables["r3", "lsg"]
        assert (at_4["in_interface"], at_3["in_interface"]) == ("to5", "to4")
        ways = ("in_interface", "in_label", "out_interface", "out_label")
        assert [[row[key] for key in ways] for row in lib("r4", "ssm")] == [
            ["to5", at_4["in_label"], "to3", at_3["in_label"]]
        ]
        assert sorted(row["out_interface"] for row in lib("r3", "ssm")) == ["to1", "to2"]
        assert {row["in_label"] for row in lib("r3", "ssm")} == {at_3["in_label"]}
        for router, outs in [
            ("r4", [("to3", 0), ("to3", 1), ("to3", 1), ("to3", 1), ("to5", 0)]),
            ("r3", [("to0", 0), ("to1", 0), ("to2", 0), ("to4", 0), ("to4", 1)]),
        ]:  # the paper's FECs are the other routers, and its label 0 is a pop
            rows = [row for row in lib(router, "ldp") if row["fec"].endswith("/32")]
            assert sorted((row["out_interface"], bool(row["out_label"])) for row in rows) == outs
        assert (result["delivered"], result["duplicates"]) == (result["expected"], 0)
        assert len(result["members"]) == 5


US, ROUTER = m.LdpId(IPv4Address("10.255.0.3")), m.LdpId(IPv4Address("10.255.0.2"))
CODEC = wire.stream_codec(m.PORT)


def pdu(*messages):
    return CODEC.write(m.Pdu(US, messages))


@pytest.fixture(scope="module")
def target():
    """Yield a lab in which r2 has a good session with r1. The tests take the place of r3's
    daemon."""
    with built("ebpf", "r1-r2-r3 r2-h1", ldp(max_fecs=100, keepalive_time="3s")) as net:
        net.stop("r3")
        yield net
        assert net.lab.log_path("r1").read_text().count("the LDP session with") == 1


def say_hello(net):
    port = net.plan.interfaces["r3"]["eth1"]
    with net.lab.inside("r3"), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as link:
        hello = m.LdpHello(port.address, US, 6, US.router)
        link.sendto(wire.encode(hello, port.mac, None), ("eth1", 0))


@contextmanager
def connected(net, node="r3", source=("10.255.0.3", 0)):
    """Connect to r2's LDP port, and yield the socket and the messages that arrive on it."""
    with net.lab.inside(node):
        connection = socket.create_connection(("10.255.0.2", m.PORT), 10, source)
    read = CODEC.reader()
    chunks = iter(lambda: connection.recv(4096), b"")
    with connection:
        yield connection, (each for chunk in chunks for got in read(chunk) for each in got.messages)


@contextmanager
def session(net):
    eventually(lambda: "resources" not in str(net.show("r2", "ldp")))  # r2 holds such a peer down
    say_hello(net)
    with connected(net) as (connection, heard):
        connection.sendall(pdu(m.Initialization(ROUTER, 30), m.KeepAlive()))
        next(each for each in heard if isinstance(each, m.Mapping))
        yield connection, (each for each in heard if isinstance(each, m.Notification))


A_MAPPING = pdu(m.Mapping((IPv4Network("192.0.2.0/24"),), 16))


@pytest.mark.live
@pytest.mark.parametrize(
    ("data", "status"),
    [
        (b"GET / HTTP/1.1\r\n\r\n", Status.BAD_PROTOCOL_VERSION),
        (A_MAPPING[:2] + b"\xff\xff" + bytes(200_000), Status.BAD_PDU_LENGTH),
        (A_MAPPING[:12] + b"\x0f\xff" + A_MAPPING[14:], Status.BAD_MESSAGE_LENGTH),
        (A_MAPPING[:20] + b"\x0f\xff" + A_MAPPING[22:], Status.BAD_TLV_LENGTH),
        (A_MAPPING[:4] + bytes(4) + A_MAPPING[8:], Status.BAD_LDP_IDENTIFIER),
        (A_MAPPING[:-1] + b"\x04", Status.MALFORMED_TLV_VALUE),
        (A_MAPPING[:-1] + b"\x02", Status.MALFORMED_TLV_VALUE),
        (A_MAPPING[:20], Status.KEEPALIVE_TIMER_EXPIRED),
        (
            pdu(*(m.Mapping((IPv4Network((n << 8, 24)),), 16) for n in range(1, 5000))),
            Status.NO_LABEL_RESOURCES,
        ),
    ],
    ids=lambda each: getattr(each, "name", ""),
)
def test_a_peer_that_misbehaves_is_told_why_and_loses_only_its_own_session(target, data, status):
    with session(target) as (connection, notifications):
        connection.sendall(data)
        assert [(each.status, each.fatal) for each in notifications] == [(status, True)]

    rows = {row["peer"]: row for row in target.show("r2", "ldp")}
    assert rows["10.255.0.1"]["state"] == "operational"
    assert (rows["10.255.0.3"]["last_notification"], rows["10.255.0.3"]["received"]) == (
        f"sent {status}",
        0,
    )


@pytest.mark.live
def test_an_unknown_message_is_only_remarked_on(target):
    with session(target) as (connection, notifications):
        connection.sendall(A_MAPPING[:10] + b"\x0e\x00" + A_MAPPING[12:] + A_MAPPING)

        assert next(notifications).status is Status.UNKNOWN_MESSAGE_TYPE
        eventually(
            lambda: any(row["fec"] == "192.0.2.0/24" for row in target.show("r2", "bindings"))
        )


@pytest.mark.live
def test_a_connection_waits_for_its_hello_and_a_host_gets_no_session(target):
    eventually(lambda: len(target.show("r2", "ldp")) == 1)
    start = pdu(m.Initialization(ROUTER, 30), m.KeepAlive())

    with connected(target, "h1", None) as (host, refusal), connected(target) as (early, heard):
        host.sendall(start)
        early.sendall(start)
        say_hello(target)

        assert isinstance(next(heard), m.Initialization)
        assert [each.status for each in refusal] == [Status.REJECTED_NO_HELLO]
