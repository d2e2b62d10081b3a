"""Tests ICMP Time Exceeded from an LSP, in virtual time and with Linux's traceroute."""

import re
import socket
import subprocess
from select import select

import pytest
from scapy.layers.inet import ICMP, IP, UDP
from scapy.layers.inet6 import (
    ICMPv6DestUnreach,
    ICMPv6EchoRequest,
    IPv6,
    IPv6ExtHdrDestOpt,
    in6_chksum,
)
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

from tests.frames import EVERY_STATION, checksum, datagram, frame, parts
from tests.needs import eventually, tool
from tests.services.test_ldp import LINE, bound, ldp, settled
from tests.stories import PLANES, built
from tests.tshark import FAULTY, columns

H1, H2, NOWHERE = "10.1.1.2", "10.1.2.2", "192.0.2.9"
V6 = {"src": "2001:db8:ffff::1", "dst": "2001:db8:ffff::2"}
VPN = 77


@pytest.fixture
def line(virtual):
    net = virtual(LINE, ldp() | {"mldp": {"lsps": [{"root": "10.255.0.1", "lsp-id": 7}]}})
    settled(net, "r1", "r2", "r3")
    return net


def label_from(net, router):
    return bound(net, router)["out_label"]


def expiring(net, packet, labels, **how):
    """Return a frame from r1 to r2 whose labels have TTL 1."""
    ours, theirs = net.plan.interfaces["r1"]["eth2"], net.plan.interfaces["r2"]["eth1"]
    return frame(bytes(packet), labels, **{"ttl": 1, "sender": ours.mac, "to": theirs.mac} | how)


def answers(net, packet, *beneath, top=None, times=1, **how):
    """Send r2 such a frame, and return the frames that r2 then sends."""
    data = expiring(net, packet, [top or label_from(net, "r1"), *beneath], **how)
    with net.watching() as frames:
        for _ in range(times):
            net.ports["r1"]["eth2"].send(data)
        net.run(1.01)
    return [data for sender, data in frames if sender == "r2"]


def extension(*labels):
    """Return RFC 4950's extension for the stack that `expiring` builds."""
    stack = frame(b"", labels, ttl=1)[14:]
    body = bytes([0, 4 + len(stack), 1, 1]) + stack
    return b"\x20\0" + checksum(b"\x20\0" + body).to_bytes(2) + body


@pytest.mark.parametrize("size", [29, 128, 1400])
def test_the_error_quotes_128_bytes_and_then_the_stack(line, size):
    packet = datagram(H1, H2, size=size)

    (answer,) = answers(line, packet)

    labels, error = parts(answer)
    assert (labels, IP(error).dst) == ([], H1)
    assert IP(error).src == str(line.plan.interfaces["r2"]["eth1"].address)
    assert checksum(error[:20]) == checksum(error[20:]) == 0
    assert (error[20:22], error[24:28]) == (bytes([11, 0]), bytes([0, 32, 0, 0]))
    assert error[28:] == (packet + bytes(128))[:128] + extension(label_from(line, "r1"))
    assert line.show("r2", "status")["time_exceeded_sent"] == line.drops("r2")["ttl-expired"] == 1


def test_an_unknown_label_is_reported_too(line):
    (answer,) = answers(line, datagram(H1, H2), top=VPN)

    assert answer.endswith(extension(VPN))


@pytest.mark.parametrize(("source", "beneath"), [(NOWHERE, []), (H1, [VPN])], ids=["route", "VPN"])
def test_where_the_way_back_is_unknown_the_error_goes_on_down_the_lsp(line, source, beneath):
    (answer,) = answers(line, datagram(source, H2), *beneath)

    labels, error = parts(answer)
    assert labels == [(label_from(line, "r2"), 0, 63), *((label, 0, 64) for label in beneath)]
    assert IP(error).dst == source
    assert error.endswith(extension(label_from(line, "r1"), *beneath))


def test_a_router_without_ipv6_answers_ipv6_from_its_mapped_id(line):
    packet = bytes(IPv6(**V6) / IPv6ExtHdrDestOpt() / ICMPv6EchoRequest())

    (answer,) = answers(line, packet, 2)

    labels, error = parts(answer)
    assert [label for label, _, _ in labels] == [label_from(line, "r2"), 2]
    assert (IPv6(error).src, IPv6(error).dst) == ("::ffff:10.255.0.2", V6["src"])
    assert in6_chksum(58, IPv6(error), error[40:]) == 0
    assert (error[40:42], error[44:48]) == (bytes([3, 0]), bytes([16, 0, 0, 0]))
    assert error[48:] == packet.ljust(128, b"\0") + extension(label_from(line, "r1"), 2)


def test_what_draws_no_error(line):
    plain, tree = datagram(H1, H2), line.show("r2", "mldp")[0]["in_label"]
    cases = [
        (datagram(H1, "232.1.1.1"), {}),
        (datagram(H1, "255.255.255.255"), {}),
        (datagram("224.1.1.1", H2), {}),
        (datagram("127.0.0.1", H2), {}),
        (datagram("0.0.0.0", H2), {}),
        (datagram(H1, H2, fragment=9), {}),
        (IP(src=H1, dst=H2) / ICMP(type=11), {}),
        (IP(src=H1, dst=H2, chksum=1) / UDP(), {}),
        (IPv6(src=V6["src"], dst="ff3e::1") / UDP(), {}),
        (IPv6(src="fe80::1", dst=V6["dst"]) / UDP(), {}),
        (IPv6(**V6) / IPv6ExtHdrDestOpt() / ICMPv6DestUnreach(), {}),
        (bytes(64), {}),
        (plain, {"to": EVERY_STATION}),
        (plain, {"ethertype": 0x8848}),
        (plain, {"top": tree}),
        (datagram(NOWHERE, H2), {"top": VPN}),
    ]
    for packet, how in cases:
        assert answers(line, packet, **how) == [], (packet, how)

    assert (line.drops("r2")["ttl-expired"], line.drops("r2")["no-route"]) == (len(cases), 1)


def test_the_rate_is_limited_and_the_excess_is_counted(line):
    line.reload("r2", {"icmp": {"max-rate": 20}})
    assert len(answers(line, datagram(H1, H2), times=25)) == 20
    assert len(answers(line, datagram(H1, H2))) == 1

    line.reload("r2", {"icmp": {"max-rate": 0}})
    assert answers(line, datagram(H1, H2)) == []
    assert (line.drops("r2")["icmp-rate"], line.show("r2", "status")["time_exceeded_sent"]) == (
        6,
        21,
    )


def test_tshark_reads_the_label_stack(line, tmp_path):
    frames = answers(line, datagram(H1, H2)) + answers(line, datagram(H1, H2), VPN)
    frames += answers(line, IPv6(**V6) / UDP(sport=1234, dport=33434), 2)
    wrpcap(str(capture := tmp_path / "a.pcap"), list(map(Ether, frames)))
    fields = "icmp.mpls.label", "icmp.ext.checksum.status", "icmpv6.checksum.status"
    top = label_from(line, "r1")

    assert columns(capture, *fields, where=f"!({FAULTY})") == [
        [f"{top}", "1", ""],
        [f"{top},{VPN}", "1", ""],
        [f"{top},2", "1", "1"],
    ]


@pytest.fixture(scope="module", params=PLANES)
def lab(request):
    with built(request.param, LINE, ldp(egress_label="explicit-null"), ipv6=True) as net:
        net.run_until(lambda: bound(net, "r4", "10.1.1.0/24"))
        settled(net, "r1", "r2", "r3")
        yield net


def traceroute(net, *options, to=H2):
    """Return the address and the labels of each hop from h1."""
    with net.lab.inside("h1"):
        command = tool("traceroute"), "-en", "-q1", "-N1", "-w10", "-m6", *options, to
        lines = subprocess.check_output(command, text=True).splitlines()[1:]
    return [(line.split()[1], list(map(int, re.findall(r"L=(\d+)", line)))) for line in lines]


def arrival(net, router):
    return str(net.plan.interfaces[router]["eth1"].address)


@pytest.mark.parametrize("method", ["-Mdefault", "-Micmp"])
def test_traceroute_shows_each_hops_label(lab, method):
    assert traceroute(lab, method) == [
        (arrival(lab, "r1"), []),
        (arrival(lab, "r2"), [label_from(lab, "r1")]),
        (arrival(lab, "r3"), [label_from(lab, "r2")]),
        (arrival(lab, "r4"), [0]),
        (H2, []),
    ]


def test_a_probe_for_the_egress_itself_is_delivered_with_its_last_hop(lab):
    lab.run_until(lambda: bound(lab, "r3", "10.255.0.4/32"))

    assert traceroute(lab, to="10.255.0.4")[3:] == [("10.255.0.4", [])]


def test_an_ipv6_error_is_routed_to_the_source(lab):
    source, hop = str(lab.plan.interfaces["h1"]["eth1"].ipv6[0].ip), "2001:db8:2::2"
    labels, heard = (label_from(lab, "r1"), 2), []
    with lab.lab.inside("r2"):
        subprocess.run([tool("ip"), "address", "add", hop, "dev", "eth1", "nodad"], check=True)
    with lab.lab.inside("h1"):
        listener = socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6)

    def is_answered():  # the probe is repeated until the daemon knows of its new address
        link.sendto(expiring(lab, datagram(source, V6["dst"]), labels), ("eth2", 0))
        while select([listener], [], [], 0.05)[0]:
            error, (sender, *_) = listener.recvfrom(2000)
            heard.extend([(sender, error[8 + 128 :])] * (error[0] == 3))
        return heard

    with listener, lab.lab.inside("r1"), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as link:
        eventually(is_answered)

    assert heard[0] == (hop, extension(*labels))
