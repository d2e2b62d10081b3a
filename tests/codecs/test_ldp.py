"""Tests LDP's layers against tshark, and its byte codec against the layers and the RFCs."""

import re
import subprocess
from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address, ip_network
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.layers.inet import IP, TCP, UDP, fragment
from scapy.layers.l2 import Ether
from scapy.packet import Packet, Raw
from scapy.sendrecv import sniff
from scapy.sessions import TCPSession
from scapy.utils import rdpcap, wrpcap

import lsrd_codecs as c
from lsrd.core.message import Malformed
from lsrd.forwarding.entry import Flow
from lsrd.router import wire
from lsrd.services.ldp import messages as m
from lsrd.services.ldp import multipoint as mp
from lsrd.services.ldp.layout import Tlv
from lsrd.services.ldp.status import CAPABILITIES, Status, capability_name
from lsrd_codecs import ldp_session, ldp_tlv
from tests.frames import SENDER, checksum
from tests.needs import tool

CODEC = wire.stream_codec(646)
PEER = m.LdpId(IPv4Address("10.255.0.1"))
NET = ip_network("10.1.2.0/24")
LINK = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
ETHER_IP = LINK / IP(src="10.0.0.1", dst="10.0.0.2")


def read(data):
    return [message for pdu in CODEC.reader()(bytes(data)) for message in pdu.messages]


def write(*messages, max_length=m.MAX_PDU):
    return CODEC.write(m.Pdu(PEER, messages, max_length))


def pdu(*messages, **fields):
    return c.LDP(lsr_id=str(PEER.router), messages=list(messages), **fields)


def walk(layer):
    """Yield a layer and every layer and item inside it, in the order of the wire."""
    while layer:
        yield layer
        for field in layer.packetfields:
            for item in layer.getfieldval(field.name):
                yield from walk(item)
        layer = layer.payload


def rebuilt(layer):
    """Return a layer's bytes, with its lengths computed again."""
    for each in walk(layer):
        each.fields.pop("len", None)
    return bytes(layer)


def tshark(path, *arguments):
    return subprocess.check_output([tool("tshark"), "-r", path, *arguments], text=True).splitlines()


def segments(chunks):
    sequence = 1
    for chunk in chunks:
        yield ETHER_IP / TCP(sport=40000, dport=646, flags="A", seq=sequence, ack=1) / Raw(chunk)
        sequence += len(chunk)


# What tshark and the layers both show

FIELDS = {
    "hdr.pdu_len": (c.LDP, lambda x: x.len),
    "hdr.ldpid.lsr": (c.LDP, lambda x: x.lsr_id),
    "msg.type": (c.LDPMessage, lambda x: f"{x.type:#06x}"),
    "msg.id": (c.LDPMessage, lambda x: f"{x.id:#010x}"),
    "msg.tlv.type": (c.LDPTLV, lambda x: f"{x.type:#06x}"),
    "msg.tlv.len": (c.LDPTLV, lambda x: x.len),
    "msg.tlv.unknown": (c.LDPTLV, lambda x: f"{2 * x.u + x.f:#04x}"),
    "msg.tlv.fec.type": (c.FECElement, lambda x: x.type),
    "msg.tlv.fec.pfval": (c.PrefixFEC, lambda x: x.prefix.split("/")[0]),
    "msg.tlv.ldp_p2mp.opvalue": (c.P2MPFEC, lambda x: b"".join(map(bytes, x.opaque)).hex()),
    "msg.tlv.generic.label": (c.GenericLabelTLV, lambda x: x.label),
    "msg.tlv.addrl.addr": (c.AddressListTLV, lambda x: ",".join(x.addresses)),
    "msg.tlv.hc.value": (c.HopCountTLV, lambda x: x.hops),
    "msg.tlv.pv.lsrid": (c.PathVectorTLV, lambda x: ",".join(x.lsr_ids)),
    "msg.tlv.status.ebit": (c.StatusTLV, lambda x: x.fatal),
    "msg.tlv.status.fbit": (c.StatusTLV, lambda x: x.forward),
    "msg.tlv.status.data": (c.StatusTLV, lambda x: f"{x.status:#010x}"),
    "msg.tlv.status.msg.id": (c.StatusTLV, lambda x: f"{x.message_id:#010x}"),
    "msg.tlv.hello.hold": (c.HelloParametersTLV, lambda x: x.hold_time),
    "msg.tlv.ipv4.taddr": (c.IPv4TransportTLV, lambda x: x.address),
    "msg.tlv.sess.ka": (c.SessionParametersTLV, lambda x: x.keepalive),
    "msg.tlv.sess.advbit": (c.SessionParametersTLV, lambda x: x.on_demand),
    "msg.tlv.sess.ldetbit": (c.SessionParametersTLV, lambda x: x.loop_detection),
    "msg.tlv.sess.pvlim": (c.SessionParametersTLV, lambda x: x.path_limit),
    "msg.tlv.sess.rxlsr": (c.SessionParametersTLV, lambda x: x.lsr_id),
    "msg.tlv.lspid.lsrid": (c.LSPIDTLV, lambda x: x.ingress),
}


def assert_read_as_tshark_reads(path):
    rows = tshark(path, "-Yldp", "-Tfields", "-e_ws.malformed", *(f"-eldp.{n}" for n in FIELDS))
    pdus = [frame[c.LDP] for frame in rdpcap(str(path)) if c.LDP in frame]
    assert pdus
    for row, layer in zip(rows, pdus, strict=True):
        gave_up, *values = row.split("\t")  # tshark 4.0 does, inside the IPv6 capture's mLDP FECs
        hops = c.IPv4HopTLV | c.IPv6HopTLV  # which tshark leaves as bytes
        items = [each for each in walk(layer) if not isinstance(each, hops)]
        for theirs, (name, (kind, show)) in zip(values, FIELDS.items(), strict=True):
            ours = ",".join(str(show(each)) for each in items if isinstance(each, kind))
            assert (ours[: len(theirs)] if gave_up else ours) == theirs, name


@pytest.fixture(
    params=[
        "captures/ldp-common-session",
        "mldp/p2mp",
        "mldp/mp2mp",
        "mldp/in-band-ipv4",
        "mldp/in-band-ipv6",
    ]
)
def capture(request, public_data):
    return public_data / f"{request.param}.pcap"


def test_other_routers_captures_read_as_tshark_reads_them(capture):
    assert_read_as_tshark_reads(capture)


def test_captures_are_written_back_the_same(capture):
    pdus = [frame[c.LDP] for frame in rdpcap(str(capture)) if c.LDP in frame]
    assert [each.original for each in pdus] == [rebuilt(each) for each in pdus] != []
    assert not any(isinstance(item, Raw) for each in pdus for item in walk(each))


def test_the_router_reads_captures_and_writes_their_labels_back_the_same(capture):
    for frame in rdpcap(str(capture)):
        if c.LDPHello in frame and IP in frame:
            hello = wire.decode(bytes(LINK / frame[IP]))
            assert str(hello.sender.router) == frame[c.LDP].lsr_id
            assert hello.hold_time == frame[c.HelloParametersTLV].hold_time
        elif c.LDP in frame and TCP in frame:
            layers = [each for each in walk(frame[c.LDP]) if isinstance(each, c.LDPMessage)]
            for message, layer in zip(read(frame[c.LDP]), layers, strict=True):
                assert (message.type, message.id) == (layer.type, layer.id)
                if isinstance(layer.getlayer(c.FECElement), c.P2MPFEC):
                    tlvs = [each for each in layer.tlvs if each.type != Tlv.PW_STATUS]
                    assert write(message) == bytes(pdu(type(layer)(id=layer.id, tlvs=tlvs)))


# Any message


def some(item, least=0, most=3, **options):
    return st.lists(item, min_size=least, max_size=most, **options).map(tuple)


def maybe(item):
    return st.none() | item


octets, shorts, words = (st.integers(0, 2**bits - 1) for bits in (8, 16, 32))
labels = st.integers(0, 2**20 - 1)
v4, v6 = words.map(IPv4Address), st.integers(2**125, 2**128 - 1).map(IPv6Address)
prefixes = (st.tuples(v4, st.integers(0, 32)) | st.tuples(v6, st.integers(0, 128))).map(
    lambda pair: ip_network(pair, strict=False)
)
statuses = st.sampled_from(Status) | st.integers(0x100, 0x3FFFFFF).map(Status)
lsps = st.builds(m.LspId, v4, shorts)
address_lists = some(v4, 1) | some(v6, 1)
one_fec = st.tuples(prefixes | st.just(m.FecElement.EXPLICIT))
any_fec = one_fec | st.just((m.FecElement.WILDCARD,))
opaque = st.binary(max_size=6).map(lambda v: bytes(c.LDPTLV(u=1, f=1, type=0x2345, value=v)))
flows = st.builds(Flow, v4, v4) | st.builds(Flow, v6, v6)
opaque_values = words.map(mp.generic_id) | flows.map(mp.in_band)
multipoint = st.builds(mp.MultipointFec, st.sampled_from(mp.MultipointType), v4, opaque_values)
looping = {"hop_count": maybe(octets), "path": some(v4), "passed_on": some(opaque), "id": words}
messages = st.one_of(
    st.builds(
        m.Notification,
        *(statuses, st.booleans(), words, shorts, st.booleans(), maybe(words)),
        id=words,
    ).map(lambda each: replace(each, forward=each.forward or each.status.is_forwarded)),
    st.builds(
        m.Initialization,
        *(st.builds(m.LdpId, v4, shorts), shorts, st.booleans(), st.booleans(), octets, shorts),
        capabilities=some(st.sampled_from([0x0506, 0x0508, 0x050B, 0x0603]), unique=True),
        id=words,
    ),
    st.builds(m.KeepAlive, id=words),
    st.builds(
        m.Notification,
        *(st.just(Status.LDP_MP_STATUS), st.just(False)),
        mbb=st.just(mp.MbbStatus.ACK),
        fec=multipoint,
        label=labels,
    ),
    st.builds(m.Mapping, st.tuples(multipoint), labels, mbb=maybe(st.just(mp.MbbStatus.REQUEST))),
    st.builds(m.Withdraw, st.tuples(multipoint), maybe(labels)),
    st.builds(m.Addresses, address_lists, id=words),
    st.builds(m.AddressWithdraw, address_lists, id=words),
    st.builds(
        m.Mapping, one_fec | some(prefixes, 1), labels, maybe(words), lsp=maybe(lsps), **looping
    ),
    st.builds(
        m.Request,
        one_fec,
        lsp=lsps,
        route=some(st.builds(m.ErHop, prefixes, st.booleans())),
        **looping,
    ),
    st.builds(m.Withdraw, any_fec, maybe(labels), lsp=maybe(lsps), id=words),
    st.builds(m.Release, any_fec, maybe(labels), status=maybe(statuses), id=words),
    st.builds(m.Abort, one_fec, request_id=words, id=words),
)


def element_layer(fec):
    if isinstance(fec, m.FecElement):
        return c.WildcardFEC() if fec is m.FecElement.WILDCARD else c.CRLSPFEC()
    if isinstance(fec, mp.MultipointFec):
        opaque = [c.OpaqueValue.read(fec.opaque)]
        return c.FECElement.by_type[fec.kind](root=str(fec.root), opaque=opaque)
    return c.PrefixFEC(prefix=str(fec))


def hop_layer(hop):
    layer = c.IPv4HopTLV if hop.prefix.version == 4 else c.IPv6HopTLV
    return layer(loose=hop.loose, prefix_len=hop.prefix.prefixlen, address=str(hop.prefix[0]))


def tlv_layers(x):
    """The TLVs of a message as one would write them in Scapy, and False for each that it lacks."""
    request = getattr(x, "request_id", None) is not None and c.RequestIDTLV(request_id=x.request_id)
    label = getattr(x, "label", None) is not None and c.GenericLabelTLV(label=x.label)
    mbb = getattr(x, "mbb", None) and c.MPStatusTLV(elements=[c.MBBStatus(code=int(x.mbb))])
    match x:
        case m.Notification():
            about = {"message_id": x.about_id, "message_type": x.about_type}
            flags = {"fatal": x.fatal, "forward": x.forward, "f": x.forward}
            fec = x.fec and c.FECTLV(elements=[element_layer(x.fec)])
            return [c.StatusTLV(status=int(x.status), **about, **flags), request, mbb, fec, label]
        case m.Initialization():
            names = "keepalive", "on_demand", "loop_detection", "path_limit", "max_pdu"
            common = c.SessionParametersTLV(**{name: getattr(x, name) for name in names})
            common.lsr_id, common.label_space = str(x.receiver.router), x.receiver.space
            return [common, *(c.CapabilityTLV(type=kind) for kind in x.capabilities)]
        case m.Addresses() | m.AddressWithdraw():
            return [c.AddressListTLV(addresses=x.addresses)]
        case m.LabelMessage():
            return [
                c.FECTLV(elements=list(map(element_layer, x.fecs))),
                label,
                mbb,
                request,
                x.lsp and c.LSPIDTLV(number=x.lsp.number, ingress=str(x.lsp.ingress)),
                x.route and c.ExplicitRouteTLV(hops=list(map(hop_layer, x.route))),
                x.hop_count is not None and c.HopCountTLV(hops=x.hop_count),
                x.path and c.PathVectorTLV(lsr_ids=x.path),
                x.status is not None and c.StatusTLV(u=1, status=int(x.status)),
                *map(c.LDPTLV, x.passed_on),
            ]
    return []


@settings(max_examples=150, deadline=None)
@given(messages)
def test_the_writer_and_the_layers_make_the_same_bytes(message):
    tlvs = [each for each in tlv_layers(message) if isinstance(each, Packet)]
    layer = pdu(c.LDPMessage.by_type[message.type](id=message.id, tlvs=tlvs))
    assert write(message) == bytes(layer)
    dissected = c.LDP(bytes(layer))
    assert list(map(type, walk(dissected))) == list(map(type, walk(layer)))
    assert rebuilt(dissected) == bytes(layer)


@settings(deadline=None)
@given(some(messages, 1, 20), st.integers(256, m.MAX_PDU), st.lists(st.integers(0, 1000)))
def test_messages_come_back_however_the_stream_is_cut(sent, max_length, cuts):
    data, reader, cuts = write(*sent, max_length=max_length), CODEC.reader(), sorted(cuts)
    chunks = [data[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True)]
    pdus = [each for chunk in chunks for each in reader(chunk)]
    assert tuple(message for each in pdus for message in each.messages) == sent
    assert all(each.sender == PEER and len(CODEC.write(each)) <= max_length for each in pdus)


def test_tshark_finds_nothing_malformed_in_what_is_written(tmp_path):
    written = []

    @settings(max_examples=300, deadline=None, database=None, derandomize=True)
    @given(messages)
    def collect(message):
        # tshark 4.0 reads 10 bytes into a FEC TLV, even if the message ends sooner, as a valid one
        # may. There it is given a TLV to run into.
        if isinstance(message, m.LabelMessage) and len(write(message)) < len(pdu(mapping())) + 14:
            filler = c.LDPTLV(u=1, f=1, type=0x2345, value=bytes(5))
            message = replace(message, passed_on=(bytes(filler),))
        written.append(write(message))

    collect()
    hello = wire.encode(m.LdpHello(PEER.router, PEER, 15, PEER.router), SENDER, None)
    wrpcap(str(path := tmp_path / "ldp.pcap"), [*segments(written), Ether(hello)])
    assert tshark(path, "-Y_ws.malformed || _ws.expert.severity == error || !ldp") == []
    assert_read_as_tshark_reads(path)


@settings(max_examples=300, deadline=None)
@given(some(messages, 1), st.lists(st.tuples(shorts, octets), max_size=4), st.binary(max_size=20))
def test_a_scrambled_stream_breaks_neither_reader_nor_layers(sent, changes, tail):
    data = bytearray(write(*sent) + tail)
    for at, value in changes:
        data[at % len(data)] = value
    got = read(data)
    assert all(map(str, got))
    assert not any(isinstance(each, m.Unreadable) and each.status.is_fatal for each in got[:-1])
    layer = c.LDP(bytes(data))
    assert layer.summary()
    assert layer.show(dump=True)
    assert bytes(layer) == data


@given(st.binary(min_size=10).filter(lambda data: data[:2] != b"\0\1"))
def test_garbage_is_a_bad_version(data):
    assert read(data) == [m.Unreadable(Status.BAD_PROTOCOL_VERSION)]


# Splitting


def test_a_long_list_of_both_families_is_split():
    addresses = [IPv4Address(n) for n in range(1500)] + [IPv6Address(n) for n in range(300)]
    pdus = CODEC.reader()(write(m.Addresses(tuple(addresses)), max_length=512))
    assert [a for each in pdus for message in each.messages for a in message.addresses] == addresses
    assert max(len(CODEC.write(each)) for each in pdus) == 512


def test_only_a_mapping_that_fits_has_several_fecs():
    fecs = tuple(NET.subnets(new_prefix=30))
    assert read(write(m.Mapping(fecs, 16))) == [m.Mapping(fecs, 16)]
    assert read(write(m.Mapping(fecs, 16), max_length=256)) == [m.Mapping((f,), 16) for f in fecs]
    assert read(write(m.Release(fecs, 16))) == [m.Release((fec,), 16) for fec in fecs]


def test_what_is_passed_on_never_makes_a_pdu_too_long():
    long = bytes(c.LDPTLV(u=1, f=1, type=0x2345, value=bytes(4070)))
    assert read(write(m.Mapping((NET,), 16, passed_on=(long,)))) == [m.Mapping((NET,), 16)]


# Faults

FEC, LABEL = c.FECTLV(elements=[c.PrefixFEC(prefix=str(NET))]), c.GenericLabelTLV(label=16)
CR_LSP = c.FECTLV(elements=[c.CRLSPFEC()])


def mapping(*tlvs):
    return c.LDPLabelMapping(tlvs=list(tlvs))


def mapping_of(elements):
    return mapping(c.LDPTLV(type=0x0100, value=bytes.fromhex(elements)), LABEL)


def request_via(*hops):
    return c.LDPLabelRequest(tlvs=[CR_LSP, c.LSPIDTLV(), c.ExplicitRouteTLV(hops=list(hops))])


def initialization(*tlvs):
    return c.LDPInitialization(tlvs=[c.SessionParametersTLV(), *tlvs])


FAULTS = {
    Status.UNKNOWN_MESSAGE_TYPE: [c.LDPMessage(type=0x3E01), c.LDPHello()],
    Status.BAD_MESSAGE_LENGTH: [c.LDPKeepAlive(len=3), c.LDPKeepAlive(len=100)],
    Status.UNKNOWN_TLV: [mapping(FEC, LABEL, c.LDPTLV(type=0x2345, f=1))],
    Status.BAD_TLV_LENGTH: [mapping(FEC, c.GenericLabelTLV(len=5)), mapping(FEC, LABEL, Raw(b"x"))],
    Status.MALFORMED_TLV_VALUE: [
        mapping(FEC, c.GenericLabelTLV(label=2**20)),
        mapping(FEC, c.LDPTLV(type=0x0200, value=bytes(3))),
        mapping(FEC, LABEL, c.LDPTLV(type=0x0104, value=bytes(5))),
        mapping_of(""),
        mapping_of("02 0001"),
        mapping_of("02 0001 18 0a01"),
        mapping_of("02 0001 21 0a01020304"),
        mapping_of("01 02 0001 00"),
        c.LDPAddress(tlvs=[c.AddressListTLV(family=2, addresses=["10.0.0.1"])]),
        request_via(c.IPv4HopTLV(prefix_len=33)),
        initialization(c.CapabilityTLV(), c.CapabilityTLV()),
    ],
    Status.UNKNOWN_FEC: [mapping_of("80 0000"), mapping_of("01")],
    Status.UNSUPPORTED_ADDRESS_FAMILY: [
        mapping_of("02 0003 00"),
        c.LDPAddress(tlvs=[c.AddressListTLV(family=3)]),
    ],
    Status.MISSING_MESSAGE_PARAMETERS: [
        mapping(FEC),
        mapping(LABEL),
        c.LDPLabelAbort(tlvs=[FEC]),
        c.LDPLabelRequest(tlvs=[CR_LSP]),
        c.LDPNotification(),
        c.LDPInitialization(),
        c.LDPAddress(),
    ],
    Status.UNSUPPORTED_CAPABILITY: [initialization(c.CapabilityTLV(u=0))],
    Status.NO_ROUTE: [request_via(c.ASHopTLV(number=64512))],
    Status.BAD_EXPLICIT_ROUTING_TLV: [request_via()],
    Status.MODIFY_REQUEST_NOT_SUPPORTED: [c.LDPLabelRequest(tlvs=[CR_LSP, c.LSPIDTLV(action=1)])],
}


@pytest.mark.parametrize(
    ("status", "layer"),
    [pytest.param(s, layer, id=s.name) for s, layers in FAULTS.items() for layer in layers],
)
def test_a_fault_earns_its_status_and_only_a_fatal_one_ends_the_stream(status, layer):
    layer.id = 2
    data = bytes(pdu(c.LDPKeepAlive(id=1), layer, c.LDPKeepAlive(id=3))) + write(m.KeepAlive(id=4))
    after = [] if status.is_fatal else [m.KeepAlive(id=3), m.KeepAlive(id=4)]
    assert read(data) == [m.KeepAlive(id=1), m.Unreadable(status, layer.type, id=2), *after]


@pytest.mark.parametrize(
    ("header", "status"),
    [
        (pdu(version=2, len=14), Status.BAD_PROTOCOL_VERSION),
        (pdu(len=13), Status.BAD_PDU_LENGTH),
        (pdu(len=4097), Status.BAD_PDU_LENGTH),
    ],
)
def test_a_bad_header_is_refused_without_waiting_for_more(header, status):
    reader = CODEC.reader()
    assert reader(bytes(header)) == [m.Pdu(PEER, (m.Unreadable(status),))]
    assert reader(write(m.KeepAlive())) == []


def test_the_longest_pdu_is_read_and_what_has_u_set_is_skipped():
    longest = bytes(pdu(c.LDPMessage(u=1, type=0x3E01, value=bytes(4082))))
    assert c.LDP(longest).len == m.MAX_PDU
    assert CODEC.reader()(longest) == [m.Pdu(PEER, ())]

    kept, dropped = c.LDPTLV(u=1, f=1, type=0x2345, value=b"on"), c.LDPTLV(u=1, type=0x2346)
    assert read(pdu(mapping(FEC, LABEL, dropped, kept))) == [
        m.Mapping((NET,), 16, passed_on=(bytes(kept),))
    ]


def test_a_capability_that_we_have_is_taken_with_u_clear_too():
    (opening,) = read(pdu(initialization(c.CapabilityTLV(type=0x0508, u=0))))
    assert opening.capabilities == (0x0508,)


def test_the_padding_of_a_prefix_is_ignored():
    assert read(pdu(mapping_of("02 0001 09 0aff"))) == [
        m.Mapping((ip_network("10.128.0.0/9"),), 16)
    ]


def test_a_status_of_explicit_routing_is_sent_with_the_f_bit():
    status = c.LDP(write(m.Notification(Status.BAD_STRICT_NODE, False)))[c.StatusTLV]
    assert (status.f, status.forward, status.fatal) == (1, 1, 0)


def test_any_code_is_a_status_and_none_is_remembered():
    status = Status(0x2F)
    assert (status, status.is_fatal, f"{status}") == (0x2F, False, "status 0x0000002f")
    assert len(Status._value2member_map_) == len(Status)
    with pytest.raises(ValueError, match="not a valid Status"):
        Status(2**30)


def test_the_layers_and_the_router_use_the_same_names():
    assert {status: str(status) for status in Status} == ldp_tlv.STATUS_CODES
    assert CAPABILITIES == ldp_session.CAPABILITIES
    assert (capability_name(0x0508), capability_name(0x2345)) == ("p2mp", "0x2345")


# Hellos

TO_ROUTERS = LINK / IP(src="10.0.0.1", dst="224.0.0.2")
HELLO = pdu(c.LDPHello(tlvs=[c.HelloParametersTLV()]))


def test_a_hello_goes_to_the_routers_of_one_link():
    frame = Ether(wire.encode(m.LdpHello(PEER.router, PEER, 15), SENDER, None))
    assert (frame.dst, frame[IP].dst, frame.ttl) == ("01:00:5e:00:00:02", "224.0.0.2", 1)
    assert (frame.dport, bytes(frame[c.LDP])) == (646, bytes(HELLO))


def test_a_hello_may_have_a_checksum_left_for_the_network_card():
    length = (8 + len(HELLO)).to_bytes(2)
    partial = checksum(bytes([10, 0, 0, 1, 224, 0, 0, 2, 0, 17]) + length) ^ 0xFFFF
    assert wire.decode(bytes(TO_ROUTERS / UDP(chksum=partial) / HELLO)).sender == PEER
    with pytest.raises(Malformed, match="checksum"):
        wire.decode(bytes(TO_ROUTERS / UDP(chksum=partial + 1) / HELLO))


def test_other_udp_is_no_hello():
    data = IP(src="10.0.0.1", dst="239.1.1.1") / UDP(dport=9999) / bytes(2000)
    frames = [TO_ROUTERS / UDP(dport=1985), ETHER_IP / UDP() / HELLO, LINK / data]
    frames += [LINK / part for part in fragment(data)]
    assert [wire.decode(bytes(frame)) for frame in frames] == [None] * 5


@pytest.mark.parametrize(
    ("layer", "why"),
    [
        (pdu(), "bad PDU length"),
        (HELLO / b"x", "bad PDU length"),
        (pdu(c.LDPHello(), version=2), "bad protocol version"),
        (pdu(c.LDPKeepAlive()), "unknown message type"),
        (pdu(c.LDPHello()), "missing message parameters"),
        (pdu(c.LDPHello(tlvs=[c.HelloParametersTLV(), c.LDPTLV(type=0x2345)])), "unknown TLV"),
        (pdu(c.LDPHello(tlvs=[c.HelloParametersTLV(), c.IPv4TransportTLV()])), "cannot name"),
        (c.LDP(lsr_id="224.0.0.1", messages=HELLO.messages), "cannot name"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_bad_hello_says_why(layer, why):
    with pytest.raises(Malformed, match=why):
        wire.decode(bytes(TO_ROUTERS / UDP() / layer))


# The layers alone


def test_every_tlv_is_found_again_and_suits_tshark(tmp_path):
    tlvs = [layer() for layer in dict.fromkeys(c.LDPTLV.by_type.values())]
    tlvs.append(c.ATMSessionTLV(ranges=[c.ATMLabelRange(max_vci=99)]))
    tlvs.append(c.FrameRelaySessionTLV(ranges=[c.FrameRelayLabelRange(max_dlci=99)]))
    data = bytes(pdu(mapping(*tlvs)))
    assert list(map(type, walk(c.LDP(data)))) == list(map(type, walk(pdu(mapping(*tlvs)))))
    assert rebuilt(c.LDP(data)) == data

    valued = [bytes(pdu(mapping(tlv))) for tlv in tlvs if len(tlv) > 4]
    wrpcap(str(path := tmp_path / "tlvs.pcap"), list(segments(valued)))
    assert tshark(path, "-Y_ws.malformed || _ws.expert.severity == error || !ldp") == []


def test_a_tlv_too_short_for_its_layer_stays_bytes():
    (tlv,) = c.LDP(bytes(pdu(mapping(c.LDPTLV(type=0x0300, value=bytes(4)))))).messages[0].tlvs
    assert (type(tlv), tlv.value) == (c.LDPTLV, bytes(4))


def test_a_field_changed_deep_in_a_pdu_reaches_the_wire():
    layer = c.LDP(write(m.Mapping((NET,), 16)))
    layer[c.PrefixFEC].prefix, layer[c.GenericLabelTLV].label = "10.9.9.0/24", 17
    assert read(layer) == [m.Mapping((ip_network("10.9.9.0/24"),), 17)]
    assert layer.layers() == [c.LDP]


def test_a_tcp_session_joins_the_parts_of_a_pdu(tmp_path):
    data = write(*(m.Mapping((NET,), label) for label in range(16, 136)))
    wrpcap(str(path := tmp_path / "long.pcap"), list(segments([data[:1460], data[1460:]])))
    (frame,) = sniff(offline=str(path), session=TCPSession)
    assert [each[c.GenericLabelTLV].label for each in frame.messages] == list(range(16, 136))


def test_the_manuals_example_prints_what_it_says(capsys):
    page = (Path(__file__).parents[2] / "docs" / "wire-ldp.md").read_text()
    code, output = re.findall(r"```\w*\n(.*?)```", page, re.DOTALL)
    exec(code, {})
    assert capsys.readouterr().out == output
