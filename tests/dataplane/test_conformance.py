"""Tests that each live plane gives the Python forwarder's bytes and counters, on random input."""

from dataclasses import replace
from ipaddress import IPv4Address, IPv4Network, IPv6Address, ip_network
from itertools import product

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from lsrd.forwarding.entry import (
    Action,
    AnySource,
    Branch,
    Entry,
    Flow,
    InBranch,
    Label,
    Protection,
    Space,
)
from lsrd.forwarding.policy import Policy
from tests.frames import EVERY_STATION, SENDER, datagram, frame

pytestmark = pytest.mark.live

one_of = st.sampled_from
INTERFACES = ["core0", "core1", "core2", "edge0", "edge1"]
MACS = [SENDER, bytes.fromhex("02aa00000002")]
SOURCES = ["10.0.0.1", "10.0.1.1", "10.0.0.200"]
HOMES = {"10.0.0.0/24": "edge0", "10.0.1.0/24": "edge1", "10.0.0.128/25": None, "::/0": "edge1"}
HOMES |= {"2001:db8::/64": "edge0", "2001:db8::8000/113": None}
SOURCES6 = ["2001:db8::1", "2001:db8::1", "2001:db8:1::1", "2001:db8::8001", "fe80::1", "::"]
DESTINATIONS6 = ["ff05::1:2", "ff05::1:2", "ff3e::8000:1", "ff02::fb", "2001:db8:9::1"]
DESTINATIONS = [
    "239.1.1.1",
    "239.129.1.2",
    "255.255.255.255",
    "10.9.1.1",
    "224.0.0.251",
    "224.0.0.2",
    "127.0.0.1",
]

TREES = [
    *(Label(space, value) for space in Space for value in (16, 17)),
    *(Flow(IPv4Address(s), IPv4Address(g)) for s in SOURCES[:2] for g in DESTINATIONS[0:3:2]),
    *(AnySource(IPv4Address(group)) for group in DESTINATIONS[:2]),
    *(Flow(IPv6Address(s), IPv6Address(DESTINATIONS6[0])) for s in SOURCES6[1:3]),
    *(AnySource(IPv6Address(group)) for group in DESTINATIONS6[1:3]),
    *map(IPv4Network, ["10.9.0.0/16", "10.9.1.0/24"]),
]

branches = st.builds(
    Branch,
    one_of(INTERFACES),
    one_of([None, *MACS]),
    st.lists(one_of([0, 6, 16, 2**20 - 1]), max_size=3).map(tuple),
    one_of([0x8847, 0x8848]),
    one_of([0, 0x10010]),
    is_numbered=st.just(False),
    bits=st.just(0),
)
in_branches = st.builds(InBranch, one_of(INTERFACES), one_of([None, *MACS]))


def entries(tree):
    return st.builds(
        Entry,
        st.just(tree),
        st.none() | st.none() | st.lists(in_branches, max_size=5).map(tuple),
        st.lists(branches, max_size=5).map(tuple),
        one_of([*[Action.FORWARD] * 4, Action.POP, Action.POP, *Action]),
        split_horizon=st.booleans(),
        ttl_limit=one_of([255, 255, 4, 1]),
        is_an_end=one_of([False, False, True]),
        source=one_of([None, IPv4Address(SOURCES[0])]),
    )


tables = st.tuples(*(entries(tree) | entries(tree) | st.none() for tree in TREES))
ttls = one_of([64, 255, 64, 2, 1, 0])
sizes = one_of([28, 64, 64, 988, 992, 996, 1000, 1001, 1500, 4000])
ipv4_packets = st.builds(
    datagram,
    one_of(SOURCES),
    one_of(DESTINATIONS),
    size=sizes,
    ttl=ttls,
    tos=one_of([0, 0xB8]),
    fragment=one_of([0, 0x4000]),
    port=one_of([9999, 9999, 53, 3503]),
    protocol=one_of([17, 17, 17, 17, 6, 2, 103]),
)
ipv6_packets = st.builds(
    datagram,
    one_of(SOURCES6),
    one_of(DESTINATIONS6),
    size=sizes,
    ttl=ttls,
    tos=one_of([0, 0xB8]),
    protocol=one_of([17, 17, 17, 43, 44, 60, 2, 103]),  # extension headers, and IPv4's messages
)


@st.composite
def after_options(draw):
    """Draw an IPv6 packet with a Hop-by-Hop header that is MLD, or is nearly MLD."""
    more, after = draw(one_of([0, 0, 1, 200])), draw(one_of([58, 58, 17]))
    body = bytes(
        [after, more, *[0] * (6 + 8 * min(more, 1)), draw(one_of([130, 131, 132, 143, 152, 128]))]
    )
    header = datagram(draw(one_of(SOURCES6)), draw(one_of(DESTINATIONS6)), protocol=0)[:40]
    return header[:4] + len(body).to_bytes(2) + header[6:] + body


not_ip = st.builds(
    lambda head, size: (head + bytes(size))[:size],
    one_of([b"\0\0\0\1", SENDER, b"\x45\0\0\x30", b"\x60\0\0\0\0\x08"]),
    one_of([0, 3, 16, 19, 20, 60, 143, 1000]),
)
packets = st.one_of(*[ipv4_packets] * 3, *[ipv6_packets] * 2, after_options(), not_ip)
RUNS = [(6, 16), (5, 17), (16,), (17,), (16,), (0,), (4,), (6,), (2,), (1,), (7, 99), (13,)]
stacks = st.lists(one_of([*RUNS, *RUNS, (0,) * 14]), max_size=5)
frames = st.builds(
    frame,
    packets,
    st.just(()) | stacks.map(lambda runs: sum(runs, ())),
    ttl=ttls,
    ethertype=one_of([0x8847, 0x8847, 0x8848]),
    sender=one_of(MACS),
    to=one_of([*[EVERY_STATION] * 4, bytes.fromhex("020000000001")]),
)


@st.composite
def damaged(draw):
    data = bytearray(draw(frames).ljust(42, b"\0"))
    for _ in range(draw(st.integers(0, 3))):
        data[draw(st.integers(14, 41))] = draw(st.integers(0, 255))
    cut = draw(st.none() | st.integers(14, 60))
    return bytes(data[:cut]) + draw(st.binary(max_size=30))


RANGES = one_of([*map(ip_network, ["239.0.0.0/8", "239.1.0.0/16", "ff00::/8", "ff05::/16"])])
policies = st.just(Policy()) | st.builds(
    Policy,
    st.dictionaries(RANGES, st.booleans(), max_size=2),
    st.dictionaries(one_of(INTERFACES[3:]), st.lists(RANGES, max_size=2)),
)


FLOWS = [tree for tree in TREES if isinstance(tree, Flow)]
blocks = st.sets(st.tuples(one_of(FLOWS), one_of(INTERFACES)), max_size=8)


def check(rig, table, arrivals, policy=None, blocked=()):
    for pair in product(FLOWS, INTERFACES):
        rig.both("block", *pair, pair in blocked)
    rig.both("set_reporting_edges", ["edge1"])
    rig.both("set_policy", policy or Policy())
    rig.both("set_sources", {ip_network(prefix): home for prefix, home in HOMES.items()})
    rig.both("set_broadcast_ports", [9999])
    rig.set_table(list(filter(None, table)))
    for interface, data in arrivals:
        for _ in range(2):  # the kernel punts the first unwanted frame, and drops the second
            rig.feed(interface, data)


@settings(max_examples=200, phases=[Phase.generate])
@given(
    tables,
    st.lists(st.tuples(one_of(INTERFACES), frames), min_size=15, max_size=15),
    policies,
    blocks,
)
def test_sound_frames(rig, table, arrivals, policy, blocked):
    check(rig, table, arrivals, policy, blocked)


@settings(max_examples=100, phases=[Phase.generate])
@given(tables, st.lists(st.tuples(one_of(INTERFACES), damaged()), min_size=15, max_size=15))
def test_truncated_padded_and_scrambled_frames(rig, table, arrivals):
    check(rig, table, arrivals)


@st.composite
def protected_entries(draw):
    entry, kind = draw(entries(Label(Space.UNICAST, 16))), draw(one_of(Protection))
    may_number = kind is Protection.HITLESS
    branches = tuple(
        each._replace(is_numbered=may_number and bool(each.labels) and draw(st.booleans()))
        for each in entry.branches
    )
    return replace(entry, branches=branches, protection=kind, **FLOWS[0]._asdict())


@settings(max_examples=60, phases=[Phase.generate])
@given(
    protected_entries(),
    st.lists(st.tuples(packets, ttls, one_of([(), (), (), (0,), (1,)])), min_size=8, max_size=8),
    policies,
)
def test_protected_frames(rig, entry, arrivals, policy):
    """No number comes twice, since what then happens depends on the time: see test_merging.py."""
    check(rig, [entry], [], policy)

    for number, (packet, ttl, above) in enumerate(2 * arrivals):
        word = (1000 + number).to_bytes(4) if entry.protection is Protection.HITLESS else b""
        rig.feed("core0", frame(word + packet, (*above, 16), ttl=ttl))


def test_later_fragments_of_a_broadcast_follow_the_first(rig):
    flow = Flow(IPv4Address(SOURCES[0]), IPv4Address("255.255.255.255"))
    check(rig, [Entry(flow, None, (Branch("core0", SENDER, (5, 16)),))], [])

    for port, copies in (9999, 1), (53, 0):
        for field, shown in (0x2000, port), (100, 1):
            piece = datagram(*flow, fragment=field, port=shown)
            assert len(rig.feed("edge0", frame(piece))) == copies
