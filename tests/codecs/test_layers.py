"""Tests the layers of `lsrd_codecs` in the ways that a user at a Scapy prompt would use them."""

import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.contrib.mpls import MPLS
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

import lsrd_codecs as c

ETHER = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
FLOW = {"source": "10.1.1.2", "group": "239.1.1.1"}
ITEM = "0a010102 ef010101"

BODIES = [
    (c.BLACAddress(priority=7, generation=9, interval=1.5), "0101 0014 07000000 00000009 000005dc"),
    (c.BroadcastLabelRequest(bindings=[c.Binding(**FLOW)]), f"0102 0014 01000000 {ITEM}"),
    (
        c.BroadcastLabelAssignment(lease=30, bindings=[c.Binding(label=0xABCDE, **FLOW)]),
        f"0103 0018 00007530 010abcde {ITEM}",
    ),
    (c.BroadcastLabelRelease(bindings=[c.Binding(label=16, **FLOW)]), f"0104 0014 01000010 {ITEM}"),
    (c.Prune(lifetime=30, flows=[c.Flow(**FLOW)]), f"0201 0018 00007530 01000000 {ITEM}"),
    (c.Graft(sequence=5, flows=[c.Flow(**FLOW)]), f"0202 0018 00000005 01000000 {ITEM}"),
    (c.GraftAck(sequence=5, flows=[c.Flow(**FLOW)]), f"0203 0018 00000005 01000000 {ITEM}"),
    (
        c.ReversePath(lifetime=1, paths=[c.SourcePath(hops=3, through_you=1, **FLOW)]),
        f"0301 0018 000003e8 01000103 {ITEM}",
    ),
]


@pytest.mark.parametrize(("body", "expected"), BODIES, ids=lambda each: getattr(each, "name", ""))
def test_a_message_fills_in_its_type_and_length_and_reads_back(body, expected):
    data = bytes(ETHER / c.under_x(body, "10.255.0.1"))

    assert data[12:18].hex() == "884700004dff"
    assert data[46:] == b"LSR\x01" + bytes.fromhex(expected)
    assert bytes(Ether(data)[type(body)]) == bytes(body)
    assert body.name in Ether(data).summary()
    assert body.name in Ether(data).show(dump=True)


@pytest.mark.parametrize("ethertype", [0x8847, 0x8848])
def test_a_stack_sets_its_bottom_bit_and_is_found_on_either_ethertype(ethertype):
    packet = (
        ETHER / c.Shim(label=c.Z) / c.Shim(label=1234) / IP(src="10.1.1.2", dst="239.1.1.1") / UDP()
    )
    packet.type = ethertype

    read = Ether(bytes(packet))

    assert [(each.label, each.s) for each in (read[MPLS], read[MPLS].payload)] == [
        (6, 0),
        (1234, 1),
    ]
    assert read.summary().startswith("Ether / MPLS Z / MPLS 1234 / IP / UDP")


def test_an_item_may_be_ipv6():
    item = c.Flow(bytes(c.Flow(source="2001:db8::1", group="ff3e::1")))
    assert (item.family, item.summary()) == (2, "(2001:db8::1, ff3e::1)")


def test_rdpcap_finds_the_layers_with_no_daemon_loaded(tmp_path):
    wrpcap(str(tmp_path / "a.pcap"), ETHER / c.under_x(BODIES[4][0], "10.255.0.1"))
    code = (
        "import sys, lsrd_codecs; from scapy.utils import rdpcap;"
        "print(rdpcap('a.pcap')[0].summary(), 'lsrd' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)

    assert printed.endswith("Prune lifetime 30s (10.1.1.2, 239.1.1.1) False\n")


@given(st.sampled_from(BODIES), st.binary(max_size=60))
def test_any_body_can_be_shown(known, body):
    header = bytes(ETHER / c.under_x(known[0], "10.255.0.1"))[:54]
    packet = Ether(header + body)
    assert "MPLS" in packet.summary()
    assert "LSR" in packet.show(dump=True)
