"""Tests BIER on each live plane. The rig also compares every result with the Python forwarder's."""

from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address, ip_network

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scapy.utils import RawPcapReader

from lsrd.dataplane.ebpf import hooks
from lsrd.dataplane.ebpf.stale import read_stale_table
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import (
    BIER,
    Action,
    AnySource,
    Bift,
    BitString,
    Branch,
    Entry,
    Flow,
    InBranch,
    Label,
    Space,
)
from lsrd.forwarding.policy import Policy
from tests.dataplane import test_conformance as random
from tests.dataplane.test_merging import send_batch
from tests.frames import EVERY_STATION, checksum, datagram, frame, parts
from tests.needs import eventually

pytestmark = pytest.mark.live

one_of = st.sampled_from
FLOW = Flow(IPv4Address("10.0.0.1"), IPv4Address("239.1.1.1"))
FLOW6 = Flow(IPv6Address("2001:db8::1"), IPv6Address("ff05::1:2"))
PEER = bytes.fromhex("02aa00000002")
LENGTH_CODES = {64: 1, 128: 2, 256: 3, 512: 4, 1024: 5}


def header(bits, length=256, protocol=4, bfir_id=9):
    fixed = bytes([0x50, LENGTH_CODES[length] << 4, 0, 0, 0, protocol]) + bfir_id.to_bytes(2)
    return fixed + bits.to_bytes(length // 8)


def bift(masks, own_bit=0, length=256, label=16, bfr_id=7):
    """Return a BIFT from each interface's F-BM. Every neighbour's label is 100 above its own."""
    branches = tuple(Branch(name, PEER, (label + 100,), bits=bits) for name, bits in masks.items())
    return Entry(Label(Space.UNICAST, label), None, branches, bift=Bift(length, bfr_id, own_bit))


def ingress(flow, *strings, branches=()):
    return Entry(flow, (InBranch("edge0"),), branches, bit_strings=strings, **flow._asdict())


def egress(flow):
    return Entry(flow, (InBranch(BIER),), (Branch("edge1"),), **flow._asdict())


def drops_of(rig, interface, data):
    """Feed a frame, and return the interfaces that got a copy, and the drops that it caused."""
    before = Counter(rig.plane.drops())
    copies = rig.feed(interface, data)
    return sorted(name for name, _ in copies), Counter(rig.plane.drops()) - before


def set_table(rig, *entries, policy=None):
    random.check(rig, entries, [], policy)


RFC_8279_FIGURE_5 = {
    "A": (0b1000, {"B": 0b0111}),
    "B": (0, {"C": 0b0011, "E": 0b0100, "A": 0b1000}),
    "C": (0, {"D": 0b0001, "F": 0b0010, "B": 0b1100}),
    "D": (0b0001, {"C": 0b1110}),
    "E": (0b0100, {"B": 0b1011}),
}


@pytest.mark.parametrize(
    ("bits", "expected"),
    [
        (0b0001, {"AB": 0b0001, "BC": 0b0001, "CD": 0b0001, "D": None}),
        (0b0101, {"AB": 0b0101, "BC": 0b0001, "BE": 0b0100, "CD": 0b0001, "D": None, "E": None}),
    ],
    ids=["6.6.1", "6.6.2"],
)
def test_the_examples_of_rfc_8279(rig, bits, expected):
    """The rig plays each router in turn. A router's name alone stands for delivery to its hosts."""
    arrivals, seen = [("A", "edge0", frame(datagram(*FLOW)))], []
    for router, interface, data in arrivals:
        own_bit, masks = RFC_8279_FIGURE_5[router]
        neighbors = dict(zip(["core0", "core1", "core2"], masks, strict=False))
        table = bift({name: masks[each] for name, each in neighbors.items()}, own_bit, 64)
        group = ingress(FLOW, BitString(16, bits)) if router == "A" else egress(FLOW)
        set_table(rig, table, group)
        for name, copy in rig.feed(interface, data):
            labels, rest = parts(copy)
            if name in neighbors:
                seen.append((router + neighbors[name], int.from_bytes(rest[8:16])))
                arrivals.append((neighbors[name], "core0", frame(rest, (16,), ttl=labels[0][2])))
            else:
                seen.append((router, None))
                assert rest == datagram(*FLOW, ttl={"D": 60, "E": 61}[router])

    assert sorted(seen) == sorted(expected.items())


@pytest.mark.parametrize("name", ["one-set", "multi-set"])
def test_a_router_in_the_middle_sends_what_freertr_did(rig, public_data, name):
    def data_frames(link):
        with RawPcapReader(str(public_data / f"bier/bier-{name}-{link}-link.pcap")) as capture:
            labelled = [each for each, _ in capture if each[12:14] == b"\x88\x47"]
        next_header = {4: 58 + 9, 6: 58 + 6}
        return [
            each for each in labelled if each[18] == 0x50 and each[next_header[each[58] >> 4]] == 17
        ]

    first, second = data_frames("ingress"), data_frames("egress")
    # The middle router has the id 2 or 256, and the last one 11 or 300, which is bit 44 of set 1.
    base, onward = (min(parts(each)[0][0][0] for each in link) for link in (first, second))
    own_bit, last_set, last_bit = {
        "one-set": (1 << 1, 0, 1 << 10),
        "multi-set": (1 << 255, 1, 1 << 43),
    }[name]
    last = (Branch("core1", PEER, (onward,), bits=last_bit),)
    set_table(
        rig,
        *(
            Entry(
                Label(Space.UNICAST, base + index),
                None,
                last * (index == last_set),
                bift=Bift(256, 2, own_bit * (index == 0)),
            )
            for index in range(last_set + 1)
        ),
    )

    sent = [copy for each in first for _, copy in rig.feed("core0", EVERY_STATION + each[6:])]

    assert [each[12:] for each in sent] == [each[12:] for each in second]
    assert {each[58] >> 4 for each in sent} == {4, 6}


@pytest.mark.parametrize("length", LENGTH_CODES)
@pytest.mark.parametrize("flow", [FLOW, FLOW6], ids=["ipv4", "ipv6"])
def test_the_ingress_sends_each_neighbour_one_copy_for_each_set(rig, flow, length):
    top, packet = 1 << length - 1, datagram(*flow, tos=0xB8)
    sets = bift({"core0": 0b110, "core1": top}, 1, length), bift({"core0": top}, 0, length, 17)
    strings = BitString(16, top | 0b111), BitString(17, top)
    set_table(rig, *sets, ingress(flow, *strings, branches=(Branch("edge1"),)))

    copies = rig.feed("edge0", frame(packet) + b"padding")

    def sent(label, bits):
        return [(label, 5, 62)], header(bits, length, flow.group.version, 7) + packet

    assert [(name, parts(copy)) for name, copy in copies] == [
        ("core0", sent(116, 0b110)),
        ("core0", sent(117, top)),
        ("core1", sent(116, top)),
        ("edge1", ([], datagram(*flow, tos=0xB8, ttl=63))),
    ]


PACKET = datagram(*FLOW)


@pytest.mark.parametrize(
    ("payload", "ttl", "interfaces", "drop"),
    [
        (header(0b11) + PACKET, 2, ["core1", "edge1"], None),
        (header(0b01) + PACKET, 1, ["edge1"], None),
        (header(0b11) + PACKET, 1, ["edge1"], Drop.TTL_EXPIRED),
        (header(0b11) + PACKET, 0, [], Drop.TTL_EXPIRED),
        (header(0b11, length=128) + PACKET, 9, [], Drop.BAD_BIER_HEADER),
        (b"\x50\xf0" + header(0b11)[2:] + PACKET, 9, [], Drop.BAD_BIER_HEADER),
        (b"\x51" + header(0b11)[1:] + PACKET, 9, [], Drop.BAD_BIER_HEADER),
        (header(0b11)[:-1], 9, [], Drop.BAD_BIER_HEADER),
        (PACKET, 9, [], Drop.BAD_BIER_HEADER),
        (header(1 << 200 | 0b11) + PACKET, 9, ["core1", "edge1"], Drop.UNKNOWN_BFR_ID),
        (header(0) + PACKET, 9, [], Drop.NO_OUT_BRANCH),
        (header(0b11, protocol=6) + PACKET, 9, ["core1"], Drop.MALFORMED),
        (header(0b110) + datagram(*FLOW, size=1000), 9, ["core1", "core2", "core2"], None),
        (header(0b110) + datagram(*FLOW, size=957, fragment=0x4000), 9, ["core1"], Drop.TOO_BIG),
        (header(0b100) + datagram(*FLOW, size=956, fragment=0x4000), 9, ["core2"], None),
    ],
    ids=lambda value: "frame" if isinstance(value, bytes) else None,
)
def test_what_cannot_be_forwarded_is_counted(rig, payload, ttl, interfaces, drop):
    set_table(rig, bift({"core1": 0b010, "core2": 0b100}, 0b001), egress(FLOW))

    for _ in range(2):
        outcome = drops_of(rig, "core0", frame(payload, (16,), ttl=ttl))
        assert outcome == (interfaces, {drop: 1} if drop else {})


def test_a_denied_range_stops_data_in_transit_but_not_a_join(rig):
    everything = Policy({ip_network("224.0.0.0/4"): True})
    set_table(rig, bift({"core1": 0b10}, 0b01), egress(FLOW), policy=everything)
    join = frame(header(0b11) + datagram("10.255.0.3", "224.0.0.13", protocol=103), (16,))

    assert drops_of(rig, "core0", frame(header(0b10) + PACKET, (16,))) == ([], {Drop.DENIED: 1})
    heard = rig.heard.frames
    assert drops_of(rig, "core0", join) == (["core1"], {})
    assert heard == [("core0", join)]


def test_an_egress_holds_packets_until_the_group_has_an_entry(make_rig):
    rig = make_rig("ebpf")
    rig.heard.holds = True
    rig.plane.install(bift({"core1": 0b10}, 0b01))

    rig.wires["core0"].send(frame(header(0b11) + PACKET, (16,), ttl=9))
    eventually(lambda: rig.collect() and rig.heard.reports)
    rig.plane.install(egress(FLOW))

    eventually(lambda: len(rig.collect()) == 2)
    assert [(name, parts(copy)[1]) for name, copy in rig.collect()] == [
        ("core1", header(0b10) + PACKET),
        ("edge1", datagram(*FLOW, ttl=9)),
    ]
    assert [(each.id, each.interface) for each in rig.heard.reports] == [(FLOW, BIER)]


def test_python_touches_no_packet_and_the_next_daemon_can_read_the_table(make_rig):
    rig, high = make_rig("ebpf"), 1 << 1023
    table = [
        bift({"core1": high | 0b10, "core2": 0b100}, 0b01, 1024),
        bift({}, 0, 1024, 17),
        ingress(FLOW, BitString(16, high), BitString(17, 1 << 256), branches=(Branch("edge1"),)),
        egress(FLOW6),
    ]
    set_table(rig, *table)
    large = header(0b11, 1024, 6) + datagram(*FLOW6, size=1300)  # too big only for core2

    assert len(rig.feed("edge0", frame(datagram(*FLOW, size=1300)))) == 2
    assert len(rig.feed("core0", frame(large, (0, 16)))) == 2
    assert rig.plane.punted == 0

    with rig.namespace.entered(), ExitStack() as opened:
        program = max(rig.run(hooks.hooked_programs()).values())
        stale = read_stale_table(program, opened).entries
    assert set(stale) == set(table)


@pytest.mark.parametrize("kind", ["ebpf", "raw"])
def test_a_hosts_batch_leaves_as_datagrams_with_their_checksums(make_rig, kind):
    rig = make_rig(kind)
    strings = BitString(16, 0b11)
    set_table(rig, bift({"core0": 1, "core1": 2}), ingress(FLOW, strings), ingress(FLOW6, strings))

    for flow in FLOW, FLOW6:
        send_batch(rig, flow, 5)

    def copies():
        return [(name, copy) for name, copy in rig.collect() if name != "edge0"]

    eventually(lambda: len(copies()) == 2 * 2 * 5)
    for name, copy in copies():
        packet, udp = copy[58:], copy[-108:]
        addresses = packet[8:40] if packet[0] >> 4 == 6 else packet[12:20]
        assert copy[18:58] == header(1 + (name == "core1"), 256, packet[0] >> 4, 7)
        assert len(packet) == (148 if packet[0] >> 4 == 6 else 128)
        # A veth passes an unfinished checksum on, which holds the sum of the pseudo-header.
        pseudo = addresses + b"\0\x11" + udp[4:6]
        is_unfinished = kind == "ebpf" and checksum(pseudo) == ~int.from_bytes(udp[6:8]) & 0xFFFF
        assert is_unfinished or checksum(pseudo + udp) == 0
    assert kind == "raw" or rig.plane.punted == 0


masks = st.lists(one_of([0, 1, 2, 63, 64, 255, 256, 700, 1023]), max_size=5).map(
    lambda offsets: sum({1 << each for each in offsets})
)
GROUPS = FLOW, FLOW6, AnySource(FLOW.group), AnySource(FLOW6.group)


@st.composite
def bifts(draw, label, length):
    fits = masks.map(lambda bits: bits % (1 << length))
    way = st.tuples(one_of([*random.INTERFACES, "gone"]), one_of(random.MACS), fits)
    ways = draw(st.lists(way, max_size=5))
    branches = tuple(Branch(name, mac, (label + 100,), bits=bits) for name, mac, bits in ways)
    table = Bift(length, draw(one_of([0, 0x1234])), draw(one_of([0, 1, 1, 1 << length - 1])))
    return Entry(Label(Space.UNICAST, label), None, branches, bift=table)


@st.composite
def group_entries(draw, tree):
    strings = st.lists(st.builds(BitString, one_of([16, 16, 17, 18, 19]), masks), max_size=3)
    accepts = one_of([None, None, (InBranch(BIER),), (InBranch("edge0"),)])
    entry = draw(random.entries(tree))
    return replace(entry, accepts=draw(accepts), bit_strings=tuple(draw(strings)))


@st.composite
def bier_frames(draw, length):
    packet = draw(routed | routed | random.packets)
    protocol = draw(one_of([*[packet[0] >> 4 if packet else 0] * 6, 4, 6, 0xC4]))
    data = bytearray(header(draw(masks) % (1 << length), length, protocol) + packet)
    data[draw(st.integers(0, 7))] ^= draw(one_of([0, 0, 0, 1, 0x10]))
    data = data[: draw(one_of([*[None] * 8, 0, 7, 8 + length // 8]))] + draw(
        one_of([b"", bytes(5)])
    )
    labels = draw(one_of([*[(16,)] * 5, (17,), (0, 16), (18, 16), (1, 16), (16, 17)]))
    return frame(bytes(data), labels, ttl=draw(random.ttls))


routed = st.builds(
    lambda flow, **fields: datagram(*flow, **fields),
    one_of([FLOW, FLOW6]),
    size=random.sizes,
    ttl=random.ttls | st.just(3),
    tos=one_of([0, 0xB8]),
    fragment=one_of([0, 0x4000]),
)


@settings(max_examples=40, phases=[Phase.generate])
@given(st.data(), one_of(list(LENGTH_CODES)), random.policies)
def test_random_tables_and_frames(rig, data, length, policy):
    other = data.draw(one_of([length, length, 64]))
    tables = st.tuples(bifts(16, length), bifts(17, other), *map(group_entries, GROUPS))
    arrivals = st.tuples(st.just("core0"), bier_frames(length)) | st.tuples(
        one_of(["edge0", "edge0", "core1"]), st.builds(frame, routed, one_of([(), (), (), (0,)]))
    )
    tunnel = Entry(Label(Space.UNICAST, 18), None, action=Action.POP)

    table, frames = data.draw(tables), data.draw(st.lists(arrivals, min_size=12, max_size=12))
    random.check(rig, [*table, tunnel], frames, policy)
