"""Tests that every message survives encoding and decoding, and that damaged frames do no harm."""

import subprocess
from contextlib import suppress
from dataclasses import replace
from ipaddress import IPv4Address, IPv4Network, IPv6Address, ip_network

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.utils import RawPcapReader

import lsrd_codecs as layers
from lsrd.core.message import LsrMessage, Malformed
from lsrd.forwarding import bier
from lsrd.forwarding.entry import LIMITED_BROADCAST, Colour, Flow, Protection
from lsrd.modes.bier.messages import BierJoinPrune
from lsrd.modes.broadcast.messages import ReversePath, SourcePath
from lsrd.modes.cbt import messages as cbt
from lsrd.modes.dense.messages import Graft, GraftAck, Prune
from lsrd.modes.erm import messages as erm
from lsrd.modes.shared.messages import JoinError, Mirror, RpProbe, RpStatus
from lsrd.modes.ssm import messages as ssm
from lsrd.oam.ping import messages as ping
from lsrd.oam.trace.messages import TraceReason, TraceReply, TraceRequest, UpstreamKind
from lsrd.router import wire
from lsrd.router.wire.lsr_messages import WITHOUT_SCAPY
from lsrd.router.wire.registry import BY_MESSAGE
from lsrd.scenario.modes import group_range
from lsrd.services.blac.messages import Assignment, Binding, BlacAddress, Release, Request
from lsrd.services.bundles.messages import Bundle, BundleType, bundled_size
from lsrd.services.ldp.messages import LdpHello, LdpId
from lsrd.services.ldp.multipoint import MultipointFec, MultipointType
from lsrd.services.linkstate import messages as linkstate
from lsrd.services.membership.messages import (
    Ipv6RouterDiscovery,
    MldQuery,
    MldReport,
    MrdType,
    Query,
    Record,
    RecordType,
    Report,
    RouterDiscovery,
)
from lsrd.services.neighbors.messages import Capability, Hello
from lsrd.services.pim import messages as pim
from lsrd.services.pim.messages import Join, JoinPrune, TreeName
from lsrd.services.range_check.messages import GroupRanges
from lsrd.sim import Network, from_sketch
from lsrd.trees.rendezvous.messages import Register, RegisterAck, RegisterError
from tests.frames import SENDER, checksum, datagram
from tests.needs import tool

R1, R2 = IPv4Address("10.255.0.1"), IPv4Address("10.255.0.2")
MODES = "shared", "cbt", "erm", "erm-dense", "erm2"
RANGES = {mode: IPv4Address(f"239.{number}.0.1") for number, mode in enumerate(MODES, 1)}
GROUPS = {str(group): group_range(mode, lambda: R1) for mode, group in RANGES.items()}


def some(item, least=1):
    return st.lists(item, min_size=least, max_size=4).map(tuple)


addresses = st.integers(0x0A000001, 0x0AFFFFFF).map(IPv4Address)
groups = st.integers(0xE0000100, 0xEFFFFFFF).map(IPv4Address)
words = st.integers(0, 2**32 - 1)
times = st.integers(1, 10**7).map(lambda milliseconds: milliseconds / 1000)
flows = st.builds(Flow, addresses, groups)
bindings = some(st.builds(Binding, flows, st.integers(16, 2**20 - 1)))
envelope = addresses, addresses | st.just(LIMITED_BROADCAST)
records = st.builds(Record, st.sampled_from(RecordType), groups, some(addresses, 0))
trees = st.builds(TreeName, addresses, groups, st.booleans())
joins = st.builds(Join, trees, st.none() | st.integers(16, 2**20 - 1))
flag = st.booleans()
link_locals, ipv6_sources, ipv6_groups = (
    st.integers(start << 112, (start << 112) + 2**64 - 1).map(IPv6Address)
    for start in (0xFE80, 0x2001, 0xFF0E)
)
ipv6_records = st.builds(Record, st.sampled_from(RecordType), ipv6_groups, some(ipv6_sources, 0))
labels = st.integers(16, 2**20 - 1)
prefixes = st.builds(lambda group, n: IPv4Network((group, n), False), groups, st.integers(4, 32))
texts = st.text(st.characters(min_codepoint=32, max_codepoint=126), max_size=40)


def about_a_group(kind, mode, *more):
    """Mostly between the two routers that `harms_no_router` has, so that a mode gets it."""
    routers = st.sampled_from([R1, R2]) | addresses
    return st.builds(kind, routers, routers, st.just(mode), st.just(RANGES[mode]) | groups, *more)


def about_a_trace(kind, *more):
    paths = some(st.sampled_from([R1, R2]) | addresses)
    return about_a_group(kind, "cbt", addresses, words, paths, st.integers(0, 2), *more)


def router_discovery(message, senders):
    numbers = st.integers(0, 255), st.integers(0, 0xFFFF), st.integers(0, 0xFFFF)
    others = st.sampled_from([MrdType.SOLICITATION, MrdType.TERMINATION])
    advertisements = st.builds(message, senders, st.just(MrdType.ADVERTISEMENT), *numbers)
    return advertisements | st.builds(message, senders, others)


def register(dr, rp, flow, size):
    return pim.Register(dr, rp, flow, size and datagram(*flow, size=size))


router, label = st.none() | st.just(R2) | addresses, st.none() | st.integers(0, 2**20 - 1)
multipoint_fecs = st.builds(
    MultipointFec,
    st.sampled_from([MultipointType.P2MP, MultipointType.MP2MP]),
    addresses | ipv6_sources,
    st.binary(),
)

record_keys = st.builds(linkstate.RecordKey, st.just(R1) | addresses, st.integers(0, 63))
versions = st.builds(linkstate.Version, words, words)
link_state_records = st.builds(
    linkstate.Record,
    *(record_keys, versions, st.integers(0, 255).map(linkstate.RecordFlag)),
    some(st.builds(linkstate.Link, addresses, words, labels, addresses, addresses, flag), 0),
    some(st.builds(linkstate.EdgePrefix, prefixes | ipv6_sources.map(ip_network), flag), 0),
    some(st.builds(linkstate.Attribute, st.integers(0, 255), st.binary(max_size=8)), 0),
)

flows_with_labels = some(st.tuples(flows | st.builds(Flow, ipv6_sources, ipv6_groups), labels))

KINDS = {
    ssm.ProtectedJoin: st.builds(
        ssm.ProtectedJoin,
        *(*envelope, st.sampled_from(Protection), st.sampled_from(Colour), st.integers(0, 0xFFFF)),
        *(some(st.builds(ssm.Hop, words, st.just(R2) | addresses), 0), flows_with_labels),
    ),
    ssm.ProtectedJoinAck: st.builds(ssm.ProtectedJoinAck, *envelope, flows_with_labels),
    ssm.ProtectedPrune: st.builds(ssm.ProtectedPrune, *envelope, flows_with_labels),
    linkstate.LinkStateUpdate: st.builds(
        linkstate.LinkStateUpdate,
        *(*envelope, words, words, some(st.tuples(link_state_records, st.integers(0, 3600)))),
    ),
    linkstate.LinkStateAck: st.builds(linkstate.LinkStateAck, *envelope, words, some(words)),
    TraceRequest: about_a_trace(TraceRequest, router, flag, label, router, flag, router, flag),
    TraceReason: about_a_trace(TraceReason, texts),
    TraceReply: about_a_trace(
        TraceReply,
        *(st.sampled_from(UpstreamKind), router, router, *[flag] * 8),
        *(st.text("eth0-é東", max_size=15), words, label, texts, words, label, label, *[words] * 4),
    ),
    GroupRanges: st.builds(GroupRanges, *envelope, some(st.tuples(prefixes, texts))),
    Register: about_a_group(Register, "shared", times, some(addresses, 0)),
    RegisterAck: about_a_group(RegisterAck, "shared", labels, st.booleans()),
    RegisterError: about_a_group(RegisterError, "shared", times),
    JoinError: about_a_group(JoinError, "shared", addresses, times),
    RpProbe: about_a_group(RpProbe, "shared"),
    RpStatus: about_a_group(RpStatus, "shared", addresses),
    Mirror: about_a_group(Mirror, "shared", labels, addresses, times, some(addresses, 0)),
    cbt.JoinRequest: about_a_group(cbt.JoinRequest, "cbt", labels, st.just(R1) | addresses, times),
    cbt.JoinAck: about_a_group(cbt.JoinAck, "cbt", labels, labels),
    cbt.Quit: about_a_group(cbt.Quit, "cbt", labels),
    cbt.EchoRequest: about_a_group(cbt.EchoRequest, "cbt", labels, times),
    cbt.EchoReply: about_a_group(cbt.EchoReply, "cbt", labels, labels),
    cbt.Flush: about_a_group(cbt.Flush, "cbt", labels),
    erm.PeerJoin: about_a_group(erm.PeerJoin, "erm", st.just(R1), labels, times, flag, flag, flag),
    erm.PeerAck: about_a_group(
        erm.PeerAck, "erm2", addresses, labels, st.sampled_from(erm.JoinResult), some(addresses, 0)
    ),
    erm.PeerPrune: about_a_group(erm.PeerPrune, "erm-dense", addresses, labels, flag),
    erm.Flood: about_a_group(erm.Flood, "erm-dense", addresses, times),
    erm.ManagerQuery: about_a_group(erm.ManagerQuery, "erm2", times, some(addresses, 0)),
    erm.ManagerAnswer: about_a_group(erm.ManagerAnswer, "erm2", addresses, some(addresses, 0)),
    erm.ManagerAdd: about_a_group(
        erm.ManagerAdd, "erm2", addresses, st.just(R2), times, some(addresses, 0)
    ),
    erm.ManagerSubtract: about_a_group(erm.ManagerSubtract, "erm2", addresses),
    erm.Distance: about_a_group(erm.Distance, "erm2", flag),
    BlacAddress: st.builds(BlacAddress, *envelope, st.integers(0, 255), words, times),
    Request: st.builds(Request, *envelope, bindings),
    Assignment: st.builds(Assignment, *envelope, times, bindings),
    Release: st.builds(Release, *envelope, bindings),
    Prune: st.builds(Prune, *envelope, times, some(flows)),
    Graft: st.builds(Graft, *envelope, words, some(flows)),
    GraftAck: st.builds(GraftAck, *envelope, words, some(flows)),
    ReversePath: st.builds(
        ReversePath, *envelope, times, some(st.builds(SourcePath, flows, st.integers(0, 255)))
    ),
    Hello: st.builds(
        Hello,
        *(addresses, st.integers(0, 0xFFFF), words, words, addresses),
        st.integers(0, 3).map(Capability),
        st.booleans(),
        some(link_locals | ipv6_sources, 0),
    ),
    JoinPrune: st.builds(
        JoinPrune,
        *(addresses, addresses, st.integers(0, 0xFFFF)),
        some(joins, 0).map(lambda some: tuple(sorted(some, key=lambda join: join.tree.group))),
        some(trees, 0).map(lambda some: tuple(sorted(some, key=lambda tree: tree.group))),
    ),
    BierJoinPrune: st.builds(
        BierJoinPrune,
        *(labels, st.integers(0, 255), st.sampled_from([64, 256, 1024]), st.integers(1, 0xFFFF)),
        st.integers(0, 2**64 - 1),
        st.deferred(lambda: KINDS[JoinPrune]),
    ),
    pim.Register: st.builds(register, addresses, addresses, flows, st.none() | st.integers(28, 99)),
    pim.RegisterFragment: st.builds(
        pim.RegisterFragment,
        *(addresses, addresses, st.integers(0, 0xFFFF), st.sampled_from([8, 1480]), flag),
        st.binary(min_size=8),
    ),
    pim.RegisterStop: st.builds(
        pim.RegisterStop, addresses, addresses, groups, st.none() | addresses
    ),
    pim.Assert: st.builds(
        pim.Assert, addresses, groups, addresses, st.builds(pim.AssertMetric, flag, labels, words)
    ),
    LdpHello: st.builds(
        LdpHello,
        addresses,
        st.builds(LdpId, addresses, st.integers(0, 0xFFFF)),
        st.integers(0, 0xFFFF),
        st.none() | addresses,
        st.booleans(),
    ),
    ping.EchoRequest: st.builds(
        ping.EchoRequest,
        **dict.fromkeys(["handle", "sequence", "sent"], words),
        source=addresses,
        # Wireshark 4.0 misreads what follows a Nil FEC, or a pad that needs padding.
        fecs=some(prefixes | multipoint_fecs) | st.tuples(st.builds(ping.NilFec, labels)),
        only_if_expired=flag,
        responder=router,
        jitter=times,
        downstream=st.none()
        | st.builds(
            ping.DownstreamMapping,
            addresses,
            words,
            st.just(1500),
            some(labels),
            *[st.just(0)] * 2,
            flag,
            st.sampled_from([ping.Multipath(), ping.Multipath(8, b"\x7f\0\0\0\xff\0\0\1")]),
            st.just(True),
        ),
        pad=st.none() | st.builds(ping.Pad, st.sampled_from([b"abc", bytes(99)]), flag),
    ),
    Query: st.builds(Query, addresses, groups, some(addresses, 0), suppress=st.booleans()),
    Report: st.builds(Report, addresses, some(records)),
    MldQuery: st.builds(MldQuery, link_locals, ipv6_groups, some(ipv6_sources, 0), suppress=flag),
    MldReport: st.builds(MldReport, link_locals, some(ipv6_records)),
    RouterDiscovery: router_discovery(RouterDiscovery, addresses),
    Ipv6RouterDiscovery: router_discovery(Ipv6RouterDiscovery, link_locals),
}
BUNDLED = [kind for kind in KINDS if getattr(kind, "may_be_bundled", False)]
KINDS[Bundle] = about_a_group(
    Bundle,
    "erm",
    st.sampled_from(BundleType),
    some(st.one_of([KINDS[each] for each in BUNDLED]), 0),
)
each_kind = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)


def test_every_codec_is_tried_here():
    assert set(BY_MESSAGE) == set(KINDS)


@each_kind
@settings(max_examples=20)
@given(data=st.data())
def test_a_message_comes_back_as_it_went(kind, data):
    message = data.draw(KINDS[kind])
    assert wire.decode(wire.encode(message, SENDER, None)) == message


@given(
    st.builds(Assignment, *envelope, times, bindings),
    st.builds(Prune, *envelope, times, some(flows)),
)
@settings(max_examples=20)
def test_envelopes_and_lists_are_written_as_the_scapy_layers_write_them(assignment, prune):
    def item(layer, flow, **more):
        return layer(source=str(flow.source), group=str(flow.group), **more)

    bound = [item(layers.Binding, flow, label=label) for flow, label in assignment.bindings]
    pruned = [item(layers.Flow, flow) for flow in prune.flows]
    for message, body in (
        (assignment, layers.BroadcastLabelAssignment(lease=assignment.lease, bindings=bound)),
        (prune, layers.Prune(lifetime=prune.lifetime, flows=pruned)),
    ):
        stack = layers.under_x(body, str(message.origin), str(message.destination))
        assert wire.encode(message, SENDER, None)[14:] == bytes(stack)


@pytest.mark.parametrize(
    "kind",
    [kind for kind in KINDS if kind in WITHOUT_SCAPY and kind is not Bundle],
    ids=lambda kind: kind.__name__,
)
@settings(max_examples=8)
@given(data=st.data())
def test_a_message_about_a_group_is_written_as_its_scapy_layer_writes_it(kind, data):
    message, codec = data.draw(KINDS[kind]), BY_MESSAGE[kind]
    if data.draw(flag):
        lists = {
            name: data.draw(some(ipv6_sources, 0))
            for name in ("sources", "known")
            if hasattr(message, name)
        }
        message = replace(message, group=data.draw(ipv6_groups), **lists)
    names = [field.name for field in codec.layer.fields_desc if hasattr(message, field.name)]
    values = {name: getattr(message, name) for name in names}
    values |= {name: each.write(values[name]) for name, each in codec.conversions.items()}

    stack = layers.under_x(codec.layer(**values), str(message.origin), str(message.destination))

    assert wire.encode(message, SENDER, None)[14:] == bytes(stack)
    if kind in BUNDLED:
        ends = {"origin": str(message.origin), "destination": str(message.destination)}
        lsr = layers.LSR(bytes(stack[layers.LSR]))
        item = layers.BundledMessage(**ends, type=lsr.type, body=bytes(lsr.payload))
        stack = layers.under_x(layers.Bundle(messages=[item, item]), str(R1), str(R2))
        bundle = Bundle(
            R1, R2, "erm", IPv4Address("239.1.1.1"), BundleType.MESSAGES, (message,) * 2
        )
        assert wire.encode(bundle, SENDER, None)[14:] == bytes(stack)
        assert len(item) <= bundled_size(message)
        assert type(item.message()) is codec.layer


def test_a_bundle_may_not_hold_a_bundle_and_skips_an_unknown_type():
    def holding(kind):
        ends = {"origin": str(R1), "destination": str(R2)}
        item = layers.BundledMessage(**ends, type=kind, body=bytes(layers.Bundle()))
        return (
            bytes(12) + b"\x88\x47" + bytes(layers.under_x(layers.Bundle(messages=[item]), str(R1)))
        )

    assert wire.decode(holding(0x7777)).messages == ()
    with pytest.raises(Malformed, match="cannot be bundled"):
        wire.decode(holding(0x0A01))


@each_kind
@settings(max_examples=4)
@given(data=st.data())
def test_every_truncation_is_refused(kind, data):
    frame = wire.encode(data.draw(KINDS[kind]), SENDER, None)
    for length in range(len(frame)):
        with pytest.raises(Malformed):
            wire.decode(frame[:length])


def start_of_ip(frame):
    if frame[12] != 0x88:
        return 14
    return header.end if (header := bier.parse(frame, 18)) else 18


def resealed(frame, body, is_lsr):
    """Return a frame with another body, and the lengths and checksums that let it be decoded."""
    if frame[12:14] == b"\x86\xdd":  # MLD
        pseudo = frame[22:54] + (4 + len(body)).to_bytes(4) + (58).to_bytes(4)
        check = checksum(pseudo + frame[62:64] + bytes(2) + body).to_bytes(2)
        return frame[:18] + (12 + len(body)).to_bytes(2) + frame[20:64] + check + body
    ip = start_of_ip(frame)
    header = bytearray(frame[ip : ip + 4 * (frame[ip] & 15)])
    if is_lsr:
        lsr = frame[46:52] + (8 + len(body)).to_bytes(2) + body
        payload = frame[38:42] + (8 + len(lsr)).to_bytes(2) + bytes(2) + lsr
    elif header[9] == 17:  # UDP, whose body here begins with its length and checksum
        payload = (
            frame[ip + len(header) :][:4] + (8 + len(body[4:])).to_bytes(2) + bytes(2) + body[4:]
        )
    elif header[6] & 0x3F or header[7]:  # a fragment has no header of its own
        payload = frame[ip + len(header) :][:4] + body
    else:
        start = frame[ip + len(header) :][:2]
        payload = start + checksum(start + bytes(2) + body).to_bytes(2) + body
    header[2:4], header[10:12] = (len(header) + len(payload)).to_bytes(2), bytes(2)
    header[10:12] = checksum(bytes(header)).to_bytes(2)
    return frame[:ip] + header + payload


@each_kind
@settings(max_examples=25)
@given(data=st.data())
def test_a_scrambled_body_is_refused_or_harms_no_router(kind, data):
    message = data.draw(KINDS[kind])
    frame, is_lsr = wire.encode(message, SENDER, None), isinstance(message, LsrMessage)
    ip = start_of_ip(frame)
    start = 66 if frame[12] == 0x86 else 54 if is_lsr else ip + 4 + 4 * (frame[ip] & 15)
    body = bytearray(frame[start:])
    assert wire.decode(resealed(frame, bytes(body), is_lsr)) == message
    for _ in range(data.draw(st.integers(0, 3))):
        body[data.draw(st.integers(0, len(body) - 1))] = data.draw(st.sampled_from([0, 1, 2, 255]))
    body = body[: data.draw(st.none() | st.integers(0, len(body)))] + data.draw(
        st.binary(max_size=40)
    )

    with suppress(Malformed):
        if read := wire.decode(resealed(frame, bytes(body), is_lsr)):
            net = Network(from_sketch("h1-r1-r2"), config={"groups": GROUPS}, ipv6=True)
            if group := getattr(message, "group", None):
                net.join("h1", group)
                net.run(0.1)
            for interface in "eth1", "eth2":
                net.router("r1").on_message(interface, net.plan.interfaces["r2"]["eth1"].mac, read)
            net.run(2)
            assert str(read)


@given(st.sampled_from([b"\x08\x00", b"\x88\x47\x00\x00\x41\xff"]), st.binary(max_size=100))
def test_random_bytes_are_refused(start, rest):
    with suppress(Malformed):
        assert wire.decode(bytes(12) + start + rest) is None


@pytest.mark.parametrize("name", ["IGMP_V1", "IGMP_V2", "igmpv3-queries", "PIM-DM_pruning"])
def test_other_routers_captures_read_as_tshark_reads_them(public_data, name):
    path = public_data / "captures" / f"{name}.pcap"
    wanted = [
        "-Y",
        "igmp || pim.type == 0 || pim.type == 3",
        "-Tfields",
        "-eip.src",
        "-eigmp.version",
        "-epim.holdtime",
    ]
    expected = subprocess.check_output([tool("tshark"), "-r", path, *wanted], text=True)

    with RawPcapReader(str(path)) as frames:
        messages = filter(None, [wire.decode(frame) for frame, _ in frames])

    fields = "address", "version", "hold_time"
    lines = ["\t".join(str(getattr(each, field, "")) for field in fields) for each in messages]
    assert lines == expected.splitlines()
