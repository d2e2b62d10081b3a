"""Tests the BIER layer and the Join/Prune inside BIER, on freeRtr's frames and on damaged ones."""

import json
from ipaddress import ip_address

import pytest
from scapy.contrib.pim import PIMv2Hdr
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether
from scapy.packet import Raw
from scapy.utils import RawPcapReader, wrpcap

import lsrd_codecs as c
from lsrd.core.message import Malformed
from lsrd.forwarding.entry import Flow
from lsrd.router import wire
from tests.command import lsrd
from tests.tshark import FAULTY, columns

LABELLED = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02") / c.Shim(label=99)
DATA = IP(src="10.0.0.1", dst="232.1.1.1") / UDP(sport=9999, dport=9999) / b"data"


def captured(public_data, name):
    """Return the BIER frames of one of freeRtr's captures."""
    with RawPcapReader(str(public_data / f"bier/bier-{name}-link.pcap")) as reader:
        return [data for data, _ in reader if data[12:14] == b"\x88\x47" and data[18] == 0x50]


def is_join_prune(frame):
    return PIMv2Hdr in Ether(frame)


def test_the_header_is_that_of_the_rfc():
    header = c.BIER(bsl=1, entropy=0xABCDE, oam=2, dscp=46, bfir_id=0x1234, bits=[1, 9, 64])

    assert bytes(header / IPv6())[:16].hex() == "501abcde" + "8b861234" + "8000000000000101"
    assert bytes(c.BIER())[:4].hex() == "50300000"
    with pytest.raises(ValueError, match="from 1 to 64"):
        bytes(c.BIER(bsl=1, bits=[65]))


@pytest.mark.parametrize("link", ["ingress", "egress"])
@pytest.mark.parametrize("sets", ["one-set", "multi-set"])
def test_freertrs_frames_decode_and_encode_to_the_same_bytes(public_data, sets, link):
    frames = captured(public_data, f"{sets}-{link}")
    assert len(frames) > 10
    for frame in frames:
        packet = Ether(frame)
        assert isinstance(packet[c.BIER].payload, IP | IPv6)
        packet.clear_cache()
        assert bytes(packet) == frame


def test_freertrs_joins_and_its_prune_are_read(public_data):
    frames = filter(is_join_prune, captured(public_data, "multi-set-egress"))
    messages = list(map(wire.decode, frames))

    flow = Flow(ip_address("10.0.3.2"), ip_address("232.1.1.1"))
    joined = {join.tree.plain for each in messages for join in each.contents.joins}
    assert {(each.bfir_id, each.bits) for each in messages} == {(300, 1)}
    assert joined == {flow}
    assert any(each.contents.prunes for each in messages)


def test_a_join_in_ipv6_between_loopbacks_is_read():
    group = c.PIMGroupSet(
        family=2,
        mask_len=128,
        group="ff3e::1",
        joins=[c.PIMSource(family=2, mask_len=128, source="2001:db8:3::2")],
    )
    join = PIMv2Hdr() / c.PIMJoinPrune(family=2, upstream="2001:db8::1", groups=[group])
    packet = c.BIER(bfir_id=11, bits=[1]) / IPv6(src="2001:db8::3", dst="2001:db8::1") / join

    [(tree, _)] = wire.decode(bytes(LABELLED / packet)).contents.joins

    assert tree.plain == Flow(ip_address("2001:db8:3::2"), ip_address("ff3e::1"))


def test_tshark_and_decode_read_a_capture_alike(public_data, tmp_path):
    ours = [LABELLED / c.BIER(bsl=code, bits=[1, 32 << code]) / DATA for code in range(1, 6)]
    frames = [*captured(public_data, "one-set-ingress"), *map(bytes, ours)]
    wrpcap(str(capture := tmp_path / "a.pcap"), frames, linktype=1)

    rows = list(map(json.loads, lsrd("decode", capture, "--json").stdout.splitlines()))
    shown = columns(capture, "bier.bfir_id", "bier.bits", "frame.protocols", where=f"!({FAULTY})")

    assert rows[-1]["bier"] == {"bfir_id": 1, "bits": [1, 1024]}
    assert rows[-1]["layers"] == ["eth", "mpls", "bier", "ip", "udp"]
    for row, (bfir_id, bits, protocols) in zip(rows, shown, strict=True):
        assert row["bier"] == {"bfir_id": int(bfir_id), "bits": list(map(int, bits.split(",")))}
        assert ":".join(row["layers"][3:5]) in protocols


@pytest.mark.parametrize("start", ["5000", "5080", "5130"], ids=["code 0", "code 8", "version 1"])
def test_a_bad_header_is_refused_and_left_as_bytes(start):
    frame = bytes(LABELLED) + bytes.fromhex(start) + bytes(c.BIER() / DATA)[2:]

    assert isinstance(Ether(frame)[c.Shim].payload, Raw)
    with pytest.raises(Malformed, match="BIER header"):
        wire.decode(frame)
