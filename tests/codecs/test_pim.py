"""Tests PIM's layers against other routers' captures and tshark, and the Join/Prune decoder."""

import subprocess
from contextlib import suppress
from ipaddress import IPv4Address

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.contrib.pim import PIMv2Hdr
from scapy.layers.inet import IP
from scapy.layers.l2 import Ether
from scapy.packet import Packet, Raw
from scapy.utils import rdpcap

import lsrd_codecs as layers
from lsrd.core.message import Malformed
from lsrd.router import wire
from lsrd.services.neighbors.messages import Hello
from lsrd.services.pim.messages import Join, JoinPrune, TreeName
from lsrd.sim import Network, from_sketch
from tests.needs import tool

SOURCE, GROUP = "10.1.1.2", "232.1.1.1"
TREE = TreeName(IPv4Address(SOURCE), IPv4Address(GROUP))

# tshark's name for a field, and ours.
FIELDS = {
    "pim.code": "code",
    "pim.cksum": "chksum",
    "pim.holdtime": "holdtime",
    "pim.generation_id": "generation_id",
    "pim.dr_priority": "dr_priority",
    "pim.state_refresh_interval": "interval",
    "pim.upstream_neighbor": "upstream",
    "pim.numgroups": "num_groups",
    "pim.numjoins": "num_joins",
    "pim.numprunes": "num_prunes",
    "pim.group": "group",
    "pim.group_address": "group_address",
    "pim.group_mask": "mask",
    "pim.mask_len": "mask_len",
    "pim.source": "source",
    "pim.source_addr.flags.s": "sparse",
    "pim.source_addr.flags.w": "wildcard",
    "pim.source_addr.flags.r": "rpt",
    "pim.register_flag.border": "border",
    "pim.register_flag.null_register": "null",
    "pim.fragment_tag": "fragment_tag",
    "pim.hash_mask_len": "hash_mask_len",
    "pim.bsr": "bsr",
    "pim.rp": "rp",
    "pim.rp_count": "rp_count",
    "pim.frp_count": "fragment_rp_count",
    "pim.prefix_count": "prefix_count",
}


def tshark(path, shown, *fields):
    """For each packet and each field, the values."""
    command = [tool("tshark"), "-r", path, "-Y", shown, "-Tfields", *(f"-e{f}" for f in fields)]
    lines = subprocess.check_output(command, text=True).splitlines()
    return [[cell.split(",") if cell else [] for cell in line.split("\t")] for line in lines]


def parts(layer):
    """Yield a PIM message's layers and list items, without the packet inside a Register."""
    if layer and not isinstance(layer, IP):
        yield layer
        for value in layer.fields.values():
            for item in value if isinstance(value, list) else [value]:
                if isinstance(item, Packet):
                    yield from parts(item)
        yield from parts(layer.payload)


def pim_in(packet):
    return packet.getlayer(PIMv2Hdr) or packet.getlayer(layers.PIMv1)


def captures(public_data):
    return [(path, rdpcap(str(path))) for path in sorted(public_data.glob("captures/PIM*.pcap"))]


def test_every_captured_packet_decodes_to_what_tshark_shows(public_data):
    kinds = set()
    for path, packets in captures(public_data):
        rows = tshark(path, "pim", "pim.version", "pim.type", "pim.optiontype", *FIELDS)
        messages = list(filter(None, map(pim_in, packets)))
        for message, (version, kind, options, *cells) in zip(messages, rows, strict=True):
            assert version == [str(message.version)]
            assert kind == ([str(message.type)] if message.version == 2 else [])
            assert options == [str(each.type) for each in getattr(message, "option", [])]
            assert not any(type(part) is Raw for part in parts(message))
            for name, cell in zip(FIELDS.values(), cells, strict=True):
                values = [part.fields[name] for part in parts(message) if name in part.fields]
                ours = {str(value) for value in values if not isinstance(value, Packet)}
                assert ours == {str(int(c, 16)) if c[:2] == "0x" else c for c in cell}, name
            kinds.add((message.version, message.type))
    assert kinds == {(1, 0x14), (2, 0), (2, 1), (2, 2), (2, 3), (2, 4), (2, 8)}


def test_captured_hellos_and_join_prunes_encode_back_to_their_bytes(public_data):
    packets = [each for _, some in captures(public_data) for each in some if PIMv2Hdr in each]
    chosen = [packet[IP] for packet in packets if packet[PIMv2Hdr].type in (0, 3)]
    for packet in chosen:
        original = packet.original[: packet.len]
        for part in parts(packet[PIMv2Hdr]):
            part.fields.update(dict.fromkeys({"chksum", "num_groups"} & set(part.fields)))
            part.raw_packet_cache = None
        packet.raw_packet_cache = None
        assert bytes(packet)[: packet.len] == original
    assert len(chosen) == 76


def test_tshark_reads_what_lsrd_sends_and_finds_nothing_wrong(tmp_path):
    path = tmp_path / "ssm.pcapng"
    with path.open("wb") as capture:
        plain = {"r1": {"neighbors": {"labelled-joins": False}}}
        net = Network(from_sketch("src-r1-r2-r3-h1"), routers=plain, capture=capture)
        member = net.join("h1", GROUP, source="src")
        net.stream("src", GROUP)
        net.run_until(lambda: member.tally.received)
        (row,) = net.show("r3", "lsg")
        net.leave(member)
        net.run_until(lambda: not net.show("r1", "lsg"))

    wrong = "_ws.malformed || _ws.expert.severity >= warning || pim.cksum.status != 1"
    assert not tshark(path, f"(pim || mpls) && ({wrong})", "frame.number")
    fields = "pim.join_ip", "pim.prune_ip", "pim.source_ja.flags.attr_type", "pim.source_ja.value"
    seen = {tuple(",".join(cell) for cell in each) for each in tshark(path, "pim.type==3", *fields)}
    source = row["source"]
    labelled = source, "", "63", f"{row['in_label']:08x}"
    assert seen == {labelled, (source, "", "", ""), ("", source, "", "")}
    assert tshark(path, "pim.optiontype == 26", "frame.number")


def framed(body, to="224.0.0.13"):
    link = Ether(src="02:00:00:00:00:01", dst="01:00:5e:00:00:0d")
    return bytes(link / IP(src="10.0.0.2", dst=to, ttl=1) / PIMv2Hdr(type=3) / body)


def joining(*sources, **group):
    listed = layers.PIMGroupSet(**{"group": GROUP, "joins": list(sources)} | group)
    return layers.PIMJoinPrune(upstream="10.0.0.1", groups=[listed])


def source(*attributes, **fields):
    return layers.PIMSource(**{"source": SOURCE, "attributes": list(attributes)} | fields)


def test_lsrd_writes_a_join_prune_as_the_scapy_layers_do():
    shared = TREE._replace(shared=True)
    ends = IPv4Address("10.0.0.2"), IPv4Address("10.0.0.1")
    message = JoinPrune(*ends, 210, (Join(TREE, 99), Join(shared)), (TREE,))
    joined = source(layers.PIMLabelAttribute(label=99)), source(wildcard=1, rpt=1)
    assert (
        wire.encode(message, bytes(6), None)[34:]
        == framed(joining(*joined, prunes=[source()]))[34:]
    )


def test_a_label_is_found_among_attributes_that_are_not_ours():
    others = [layers.PIMJoinAttribute(type=2, end=0, value=b"\0\7")] * 200
    message = wire.decode(framed(joining(source(*others, layers.PIMLabelAttribute(label=99)))))
    assert message.joins == (Join(TREE, 99),)


@pytest.mark.parametrize(
    "body",
    [joining(source(rpt=1)), joining(source(), mask_len=8), joining(source(), bidirectional=1)],
    ids=["(S, G, rpt)", "a range of groups", "bidirectional"],
)
def test_what_other_kinds_of_pim_join_is_passed_over(body):
    assert wire.decode(framed(body)).joins == ()


@pytest.mark.parametrize(
    ("frame", "why"),
    [
        (framed(joining(source(layers.PIMLabelAttribute(label=4)))), "label 4 is outside"),
        (framed(joining(source(layers.PIMLabelAttribute(end=0)))), "without an end"),
        (framed(joining(source(encoding=1))), "without an end"),
        (framed(joining(source(encoding=2))), "or encoding 2"),
        (framed(joining(source(family=2, source="2001:db8::1", mask_len=128))), "wrong family"),
        (framed(joining(source(mask_len=24))), "mask of 24"),
        (framed(joining(source(source="232.0.0.9"))), "cannot be a source"),
        (framed(joining(source(), group="10.0.0.9")), "not a multicast group"),
        (framed(joining(source(), num_joins=2)), "truncated"),
        (framed(joining(source()) / b"\0"), "1 bytes too many"),
        (framed(joining(source()), to="10.0.0.1"), "to 10.0.0.1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_senseless_join_is_refused(frame, why):
    with pytest.raises(Malformed, match=why):
        wire.decode(frame)


SOUND = bytes(joining(source(layers.PIMLabelAttribute()), source(), prunes=[source()]))


def test_a_body_cut_short_under_a_right_checksum_is_refused():
    assert wire.decode(framed(Raw(SOUND))).prunes == (TREE,)
    for length in range(len(SOUND)):
        with pytest.raises(Malformed):
            wire.decode(framed(Raw(SOUND[:length])))


@settings(max_examples=500)
@given(
    st.dictionaries(st.integers(0, len(SOUND) - 1), st.integers(0, 255), max_size=4),
    st.just(b"") | st.binary(max_size=30),
)
def test_a_changed_body_is_refused_or_means_something_that_can_be_sent(changes, more):
    body = bytes(changes.get(at, byte) for at, byte in enumerate(SOUND)) + more
    with suppress(Malformed):
        message = wire.decode(framed(Raw(body)))
        assert wire.decode(wire.encode(message, bytes(6), None)) == message


@pytest.mark.parametrize(
    "flag", ["keeps_forwarding", "follows_asserts", "takes_batches", "link_is_shared"]
)
def test_each_flag_of_the_private_option_survives_the_wire(flag):
    address = IPv4Address("10.0.0.2")
    hello = Hello(address, 5, 1, 1, router_id=address, **{flag: True})
    assert wire.decode(wire.encode(hello, bytes(6), None)) == hello
