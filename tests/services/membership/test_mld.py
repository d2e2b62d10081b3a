"""Tests the MLD codec against frames made by Scapy and captured from other implementations."""

from ipaddress import IPv6Address

import pytest
from scapy.layers import inet6
from scapy.layers.l2 import Ether
from scapy.utils import RawPcapReader

from lsrd.core.message import Malformed
from lsrd.router import wire
from lsrd.services.membership.messages import (
    MldQuery,
    MldReport,
    MrdType,
    Record,
    RecordType,
)
from lsrd.sim import Network, from_sketch
from tests.frames import SENDER

HOST, GROUP = IPv6Address("fe80::2"), IPv6Address("ff0e::1")
ALERT = (inet6.RouterAlert(),)


def framed(layer, src=str(HOST), hlim=1, options=ALERT):
    ip = inet6.IPv6(src=src, dst="ff02::16", hlim=hlim)
    ethernet = Ether(src=SENDER.hex(":"), dst="33:33:00:00:00:16")
    return bytes(ethernet / ip / inet6.IPv6ExtHdrHopByHop(options=list(options)) / layer)


def test_another_stacks_messages_are_read(public_data):
    with RawPcapReader(str(public_data / "captures/icmpv6.pcap")) as capture:
        messages = [wire.decode(frame) for frame, _ in capture]

    assert [type(each) for each in messages if each] == [MldReport, MldQuery, MldReport, MldReport]


@pytest.mark.parametrize(
    ("layer", "kind"),
    [(inet6.ICMPv6MLReport, RecordType.IS_EX), (inet6.ICMPv6MLDone, RecordType.TO_IN)],
)
@pytest.mark.parametrize("sender", [HOST, IPv6Address("::")])
def test_version_1_is_told_in_version_2s_terms(layer, kind, sender):
    message = wire.decode(framed(layer(mladdr=str(GROUP)), src=str(sender)))

    assert message == MldReport(sender, (Record(kind, GROUP),), version=2)
    assert wire.decode(wire.encode(message, SENDER, None)) == message


@pytest.mark.parametrize(
    ("seconds", "code"), [(0.1, 100), (32.767, 0x7FFF), (32.768, 0x8000), (8387.584, 0xFFFF)]
)
def test_a_long_response_time_is_a_floating_point_number(seconds, code):
    frame = wire.encode(MldQuery(HOST, response_time=seconds), SENDER, None)

    assert (frame[:6].hex(), Ether(frame).mrd) == ("333300000001", code)
    assert wire.decode(frame).response_time == seconds


@pytest.mark.parametrize(
    ("frame", "why"),
    [
        (framed(inet6.ICMPv6MLReport(mladdr="ff0e::1"), src="2001:db8::1"), "not link-local"),
        (framed(inet6.ICMPv6MLQuery2(), src="::"), "not link-local"),
        (framed(inet6.ICMPv6MLQuery2(), hlim=64), "hop limit of 64"),
        (framed(inet6.ICMPv6MLQuery2(), options=[]), "without a Router Alert"),
        (framed(inet6.ICMPv6MLQuery2(cksum=1)), "bad MLD checksum"),
        (framed(inet6.ICMPv6MLQuery() / b"12"), "truncated"),
        (framed(inet6.ICMPv6MLReport(mladdr="2001:db8::1")), "not a multicast group"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_faulty_message_is_refused(frame, why):
    with pytest.raises(Malformed, match=why):
        wire.decode(frame)


@pytest.mark.parametrize(("version", "length"), [(1, 24), (2, 28)])
def test_an_edge_without_an_ipv6_address_begins_to_ask_when_it_hears_a_report(version, length):
    net = Network(from_sketch("h1-r1"), config={"mld": {"version": version}})
    sent = []
    net.taps.append(lambda port, letter: sent.append(letter.message))

    net.router("r1").on_message("eth1", SENDER, MldReport(HOST, (Record(RecordType.TO_EX, GROUP),)))

    query, advertisement = sent
    assert advertisement.kind is MrdType.ADVERTISEMENT  # for snooping switches
    assert len(wire.encode(query, SENDER, None)) == 14 + 48 + length
    assert str(query.address) == net.show("r1", "interfaces")[0]["mld_querier"]
    assert [(row["group"], row["version"]) for row in net.show("r1", "groups")] == [
        ("ff0e::1", version)
    ]
