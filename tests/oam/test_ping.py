"""Tests `lsrd ping` and the echo responder, on simulated networks."""

from ipaddress import IPv4Address

import pytest
from scapy.layers.inet import IP, UDP, IPOption_Router_Alert
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

import lsrd_codecs as c
from lsrd.errors import BadInput, Failure
from lsrd.forwarding.entry import Label, Space
from lsrd.oam.ping.service import MAX_PINGS, MEMORY, Pinger
from lsrd.oam.ping.settings import PingOptions
from lsrd.sim import from_sketch
from tests.frames import frame
from tests.stories import Virtual
from tests.tshark import FAULTY, columns

R1, R2, R3, R4, R5 = (f"10.255.0.{n}" for n in range(1, 6))
LINE = "src-r1-r2-r3-r4-h1"
# r3 and r5 are leaves, and r4 is a bud.
TREE = "src-r1-r2-r3-h1 r2-r4-r5-h2 r4-h3"
GROUP = "232.9.0.1"
IN_BAND = {"groups": {"232.9.0.0/16": {"mode": "mldp", "root": R1}}}


def network(sketch, config, routers=None, **how):
    net = Virtual(from_sketch(sketch), config=config, routers=routers, convergence=0, **how)
    net.run(2)
    return net


def results(report):
    return [(row["router"], row["result"], row["replies"]) for row in report["routers"]]


def hops(report):
    return [(row["hop"], row["router"], row["result"]) for row in report["routers"]]


def lost(report):
    return [(each["router"], each["reason"], each["upstream"]) for each in report["missing"]]


def label_at(net, router, fec):
    return next(row["in_label"] for row in net.show(router, "lib") if row["fec"].startswith(fec))


@pytest.mark.parametrize("null", ["implicit-null", "explicit-null"])
@pytest.mark.parametrize("setup", ["control-driven", "data-driven", "on-request"])
def test_the_egress_of_a_unicast_lsp_answers_and_each_hop_of_a_trace(setup, null):
    net = network(LINE, {"ldp": {"setup": setup, "egress-label": null}})

    ping, near, trace = net.ping("r1", R4), net.ping("r3", R4), net.ping("r1", R4, trace=True)

    assert results(ping) == results(near) == [(R4, "egress", 3)]
    assert (ping["fec"], ping["routers"][0]["time_ms"]) == (f"{R4}/32", 6)
    assert hops(trace) == [(1, R2, "switched"), (2, R3, "switched"), (3, R4, "egress")]
    assert [row["downstream"][0]["labels"] for row in trace["routers"][:2]] == [
        [label_at(net, "r3", R4)],
        [3 if null == "implicit-null" else 0],
    ]
    assert (ping["ok"], near["ok"], trace["ok"]) == (True, True, True)


def test_an_address_stands_for_its_prefix_and_a_missing_lsp_is_explained():
    net = network(LINE, {"ldp": {}}, {"r4": {"ldp": {"enabled": False}}})

    assert net.ping("r3", "10.1.1.2")["fec"] == "10.1.1.0/24"
    assert results(net.ping("r1", R4)) == [(R3, "no-mpls-forwarding", 3)]
    for router, target, why in [
        ("r3", R4, "given no label"),
        ("r1", R1, "ends here"),
        ("r1", "192.0.2.1", "no route"),
        ("r4", R1, "LDP is off"),
    ]:
        report = net.ping(router, target)
        assert (report["ok"], report["sent"], why in report["problem"]) == (False, 0, True)
    assert "room for" in net.ping("r1", R3, size=60000)["problem"]


def test_a_trace_finds_a_lost_entry_and_passes_a_mute_router():
    net = network(LINE, {"ldp": {}}, {"r2": {"ping": {"max-rate": 0}}})
    trace = net.ping("r1", R4, trace=True)
    assert hops(trace) == [(2, R3, "switched"), (3, R4, "egress")]
    assert lost(trace) == [(R2, "downstream", R1)]

    net.router("r3").host.table.remove(Label(Space.UNICAST, label_at(net, "r3", R4)))

    assert (results(ping := net.ping("r1", R4)), ping["ok"]) == ([], False)
    assert hops(net.ping("r1", R4, trace=True)) == [(2, R3, "no-label-entry")]


@pytest.fixture
def tree():
    net = network(TREE, IN_BAND)
    for host in "h1", "h2", "h3":
        net.join(host, GROUP, source="src")
    net.run(1)
    net.ping_it = lambda **how: net.ping("r1", "10.1.1.2", group=GROUP, **how)
    return net


def test_each_leaf_answers_once_and_no_host_sees_a_request(tree):
    with tree.watching() as frames:
        ping, trace = tree.ping_it(), tree.ping_it(trace=True)

    assert results(ping) == [(R3, "egress", 3), (R4, "egress", 3), (R5, "egress", 3)]
    assert hops(trace) == [
        (1, R2, "switched"),
        (2, R3, "egress"),
        (2, R4, "egress"),
        (3, R5, "egress"),
    ]
    assert (ping["ok"], trace["ok"]) == (True, True)
    assert all(data[12:14] == b"\x88\x47" for _, data in frames if Ether(data)[IP].dst[:3] == "127")
    assert results(tree.ping_it(responder=R5)) == [(R5, "egress", 3)]
    assert lost(tree.ping_it(responder=R2)) == [(R2, "expected", None)]


def test_a_broken_branch_shows_its_leaves_and_a_trace_its_place(tree):
    tree.ping_it()
    (row,) = tree.show("r4", "mldp")
    tree.router("r4").host.table.remove(Label(Space.UNICAST, row["in_label"]))

    ping = tree.ping_it()
    assert (results(ping), ping["ok"]) == ([(R3, "egress", 3)], False)
    assert lost(ping) == [(R4, "answered-before", None), (R5, "answered-before", None)]
    assert (2, R4, "no-label-entry") in hops(tree.ping_it(trace=True))
    tree.ports["r2"]["eth3"].peer.receive = lambda *_: None
    assert (R4, "downstream", R2) in lost(tree.ping_it(trace=True))
    assert lost(tree.ping_it(expect=[R3, R5])) == [(R5, "expected", None)]


@pytest.mark.parametrize("how", ["asked", "waited"])
def test_a_leaf_that_has_left_is_forgotten(tree, how, monkeypatch):
    monkeypatch.setattr("lsrd.oam.ping.service.MEMORY", MEMORY / 60)
    tree.ping_it()
    tree.leave(tree.members[0])
    tree.run(3)
    assert lost(tree.ping_it()) == [(R3, "answered-before", None)]

    tree.ping_it(forget=True) if how == "asked" else tree.run(MEMORY / 60)

    assert tree.ping_it()["ok"]


def test_jitter_spreads_the_replies(tree):
    report = tree.ping_it(jitter=2, count=1)
    times = sorted(row["time_ms"] for row in report["routers"])
    assert report["ok"]
    assert times[0] + 50 < times[-1] < 2010


@pytest.mark.parametrize("kind", ["p2mp", "mp2mp"])
@pytest.mark.parametrize("carries", [False, True])
def test_static_lsps_whose_buds_deliver_to_nobody(kind, carries):
    lsp = {"root": R1, "lsp-id": 7, "type": kind}
    keys = {"groups": {GROUP: lsp | {"mode": "mldp"}}} if carries else {"mldp": {"lsps": [lsp]}}
    net = network(TREE, {"ldp": {}}, dict.fromkeys(["r1", "r3", "r4", "r5"], keys))
    name = {"root": R1, "lsp_id": 7, "mp2mp": kind == "mp2mp"}

    assert results(net.ping("r1", **name)) == [(each, "egress", 3) for each in (R3, R4, R5)]
    from_a_leaf = net.ping("r5", **name)
    if kind == "mp2mp":
        assert results(from_a_leaf) == [(each, "egress", 3) for each in (R1, R3, R4)]
        assert net.ping("r5", **name, trace=True)["ok"]
    else:
        assert "no branch here" in from_a_leaf["problem"]
    net.cut("r4", "r5")
    assert "is unresolved: no route to" in net.ping("r5", **name)["problem"]


def test_a_leaf_that_moves_to_a_better_path_answers_each_request_once():
    net = network("src-r1-r2-r3-h1 r1-r3", IN_BAND | {"mldp": {"max-skew": "10s"}})
    net.cut("r1", "r3")
    net.join("h1", GROUP, source="src")
    net.run(1)
    net.repair("r1", "r3")
    net.run(2)

    report = net.ping("r1", "10.1.1.2", group=GROUP)

    assert [row["packets"] for row in net.show("r3", "trees") if row["group"]] == [3, 3]
    assert (results(report), report["ok"]) == ([(R3, "egress", 3)], True)


def test_tshark_reads_every_message(tmp_path):
    with (capture := tmp_path / "a.pcapng").open("wb") as file:
        net = network(TREE, IN_BAND, capture=file)
        net.join("h2", GROUP, source="src")
        net.run(1)
        each = {"jitter": 0.01, "size": 300, "router_alert": True, "count": 1}
        for more in {"responder": R5}, {"trace": True}:
            assert net.ping("r1", "10.1.1.2", group=GROUP, **each, **more)["ok"]
        for more in {}, {"trace": True}:
            assert net.ping("r1", R5, **each, **more)["ok"]
        astray = c.DownstreamTLV(address=R3, interface=R3)
        for tlv in astray, c.EchoTLV(type=99, value=b"what"), c.PadTLV(action=2, pad=b"abc"):
            assert asked(net, fec(R2), tlv)
    fields = "mpls_echo.msg_type", "ip.len", "ip.opt.ra", "mpls.label", "lsrd.echo.root"
    fields += "lsrd.echo.opaque", "mpls_echo.tlv.fec.ldp_ipv4", "_ws.expert.message"

    rows = columns(capture, *fields, where="mpls-echo && !(udp.port == 4786)")
    others = columns(
        capture, "mpls_echo.return_code", "mpls_echo.tlv.type", where="udp.dstport == 4786"
    )

    assert columns(capture, "frame.number", where=FAULTY) == []
    assert {(code, tlvs[:1]) for code, tlvs in others} == {("5", "7"), ("2", "9"), ("3", "3")}
    assert {row[2] for row in rows} == {"0"}
    remarks = {remark for row in rows for remark in row[7].split(",")}
    assert remarks <= {"", '"Time To Live" only 1', "Unknown Address Type (2)"}  # both are right
    opaque = "030008" + (IPv4Address("10.1.1.2").packed + IPv4Address(GROUP).packed).hex()
    down = [str(net.show(router, "mldp")[0]["in_label"]) for router in ("r2", "r4", "r5")]
    along = [str(label_at(net, router, R5 + "/")) for router in ("r2", "r4")]
    assert {(row[1], *row[3:7]) for row in rows if row[0] == "1"} == {
        *(("300", label, R1, opaque, "") for label in down),
        *(("300", label, "", "", R5) for label in [*along, ""]),
    }


def test_bad_words_and_too_many_pings_are_refused(tree):
    for words, why in [
        ({}, "name one LSP"),
        ({"target": R2, "lsp_id": 1}, "name one LSP"),
        ({"target": "r2"}, "not an IPv4 address or prefix"),
        ({"target": GROUP}, "give its source first"),
        ({"target": GROUP, "group": "10.1.1.2"}, "not a source and its group"),
        ({"target": "10.1.1.2", "group": "239.1.1.1"}, "is dense here"),
        ({"target": R2, "responder": R2}, "for multipoint LSPs"),
        ({"opaque": "xyz"}, "opaque: .* in hex"),
        ({"target": R2, "interval": 0}, "interval"),
        ({"target": R2, "timeout": float("nan")}, "timeout"),
    ]:
        with pytest.raises(BadInput, match=why):
            tree.ping("r1", **words)
    ends = [
        tree.router("r1").get(Pinger).ping(PingOptions(target=R2), id) for _ in range(MAX_PINGS)
    ]
    with pytest.raises(Failure, match="limit"):
        tree.ping("r1", R2)
    ends[0]()
    assert tree.ping("r1", R2)["ok"]


@pytest.fixture(scope="module")
def line():
    return network(LINE, {"ldp": {}, "mldp": {"lsps": [{"root": R1, "lsp-id": 7}]}})


def asked(net, *tlvs, labels=(), ttl=255, times=1, by="r1", source=R1, **header):
    """Return r2's reply to an echo request that another vendor's router might send."""
    port, echo = net.ports[by]["eth2" if by == "r1" else "eth1"], c.MPLSEcho(tlvs=[*tlvs], **header)
    packet = IP(src=source, dst="127.1.2.3", ttl=1) / UDP(sport=4786, dport=3503) / echo
    with net.watching() as frames:
        for _ in range(times):
            port.send(frame(bytes(packet), labels, ttl=ttl, sender=port.attachment.mac))
        net.run(1.01)
    sent = (Ether(data)[IP] for sender, data in frames if sender != by)
    return [each for each in sent if each.sport == 3503]


def fec(*prefixes):
    return c.TargetFECStackTLV(fecs=[c.EchoIPv4FEC(prefix=f"{each}/32") for each in prefixes])


def test_the_return_codes(line):
    ours, other = label_at(line, "r2", R4), label_at(line, "r2", R3)
    leaf = line.show("r2", "mldp")[0]["in_label"]
    link = str(line.ports["r2"]["eth1"].attachment.address)
    old_mapping = c.EchoTLV(type=2, value=bytes.fromhex("05dc 0200 e0000002 00000000 00000000"))

    def hop(*labels, address=R2, interface=link):
        stack = c.DownstreamLabels(labels=[c.DownstreamLabel(label=each) for each in labels])
        return c.DownstreamTLV(address=address, interface=interface, details=[stack])

    def stack(*fecs):
        return c.TargetFECStackTLV(fecs=[*fecs])

    def p2mp(number):
        return stack(c.EchoP2MPFEC(root=R1, opaque=b"\1\0\4" + number.to_bytes(4)))

    for tlvs, labels, code in [
        ([fec(R2)], [], (3, 1)),
        ([stack(c.EchoGenericFEC(prefix=f"{R2}/32")), c.VendorTLV()], [], (3, 1)),
        ([fec(R2), c.EchoTLV(type=0x8001, value=b"skip")], [], (3, 1)),
        ([stack(*fec(R2).fecs, c.EchoNilFEC())], [0], (3, 1)),
        ([stack(c.EchoNilFEC(), *fec(R4).fecs)], [], (3, 1)),
        ([], [], (1, 0)),
        ([fec(R2), fec(R2)], [], (1, 0)),
        ([fec(R2), b"\0\3\0\x09ab"], [], (1, 0)),
        ([stack(c.EchoFEC(type=1, value=b"ab"))], [], (1, 0)),
        ([stack(c.EchoFEC(type=3, value=bytes(20)))], [], (2, 0)),
        ([fec("192.0.2.1")], [], (4, 1)),
        ([fec("192.0.2.1", R2)], [], (4, 2)),
        ([fec(R4)], [], (10, 1)),
        ([fec(R4)], [ours], (8, 1)),
        ([fec(R4)], [ours, 77], (8, 2)),
        ([fec(R4)], [77], (11, 1)),
        ([fec(R4), hop(ours)], [ours], (8, 1)),
        ([fec(R4, R2), hop(ours, 3)], [ours], (8, 1)),
        ([fec(R4), hop(other)], [other], (10, 1)),
        ([fec(R4), hop(other)], [ours], (5, 1)),
        ([fec(R4), hop(ours, address=R3)], [ours], (5, 1)),
        ([fec(R2), hop(3, interface=R3)], [], (5, 0)),
        ([fec(R4), hop(ours, address="127.0.0.1")], [ours], (6, 1)),
        ([p2mp(7)], [leaf], (3, 1)),
        ([old_mapping, p2mp(7)], [leaf], (3, 1)),
        ([old_mapping, fec(R2)], [], (3, 1)),
        ([p2mp(8)], [leaf], (4, 1)),
        ([p2mp(7)], [ours], (10, 1)),
    ]:
        (reply,) = asked(line, *tlvs, labels=labels, ttl=1)
        assert (reply.code, reply.subcode) == code, (tlvs, labels)
        if code[0] in (5, 6):
            arrival = reply[c.InterfaceStackTLV]
            assert (arrival.interface, [each.label for each in arrival.labels]) == (link, labels)


def downstream_mapping(address, interface, *labels, kind=0, multipath="", flags=0):
    """Return the bytes of RFC 4379's Downstream Mapping, for a numbered link of MTU 1512."""
    data, ends = (
        bytes.fromhex(multipath),
        IPv4Address(address).packed + IPv4Address(interface).packed,
    )
    value = bytes([5, 0xE8, 1, flags]) + ends + bytes([kind, 0, 0, len(data)]) + data
    for place, label in enumerate(labels, 1):
        value += (label << 12 | (place == len(labels)) << 8 | 3 * (place == 1)).to_bytes(4)
    return b"\0\2" + len(value).to_bytes(2) + value


def test_the_downstream_mapping_of_rfc_4379_is_answered_in_kind(line):
    ours, theirs = label_at(line, "r2", R4), label_at(line, "r3", R4)
    here, there = (str(line.ports[name]["eth1"].attachment.address) for name in ("r2", "r3"))
    mask = {"kind": 8, "multipath": "7f020100 87ff0ffc"}
    ranges = {"kind": 4, "multipath": "7f000001 7f0000ff"}

    for beneath, multipath, returned in [
        ([], {}, {}),
        ([77], {}, {}),
        ([], mask, mask),
        ([], ranges, ranges),
        ([], {"kind": 8, "multipath": "7f020100 00000000"}, {}),
        ([], {"kind": 99, "multipath": "7f020100"}, {}),
    ]:
        mapping = downstream_mapping(here, here, ours, *beneath, **multipath)
        (reply,) = asked(line, fec(R4), mapping, labels=[ours, *beneath], ttl=1)
        assert (reply.code, reply.subcode) == (8, 1 + len(beneath))
        onward = downstream_mapping(R3, there, theirs, *beneath, **returned)
        assert list(map(bytes, reply.tlvs)) == [onward]

    good = downstream_mapping(R2, here, ours)
    for tlvs, code, kinds in [
        ([downstream_mapping("224.0.0.2", "0.0.0.0")], 8, [2]),
        ([downstream_mapping("127.0.0.1", "0.0.0.0", ours)], 6, [2, 7]),
        ([downstream_mapping(R2, here, ours, flags=2)], 8, [2, 7]),
        ([downstream_mapping(R2, here, ours + 1)], 5, [7]),
        ([downstream_mapping(R2, there, ours)], 5, [7]),
        ([good, good], 1, []),
        ([good, c.DownstreamTLV(address="224.0.0.2")], 1, []),
        ([good[:19] + b"\x08" + good[20:]], 1, []),  # its multipath runs past its end
    ]:
        (reply,) = asked(line, fec(R4), *tlvs, labels=[ours], ttl=1)
        assert (reply.code, [each.type for each in reply.tlvs]) == (code, kinds), tlvs

    (at_egress,) = asked(line, fec(R2), downstream_mapping(R2, here, 3))
    assert (at_egress.code, at_egress.tlvs) == (3, [])


def test_a_detailed_mapping_gets_its_multipath_set_back(line):
    multipath = c.DownstreamMultipath(
        multipath_type=8, multipath=bytes.fromhex("7f000000 ffffffff")
    )
    mapping = c.DownstreamTLV(address="224.0.0.2", details=[multipath])

    (reply,) = asked(line, fec(R4), mapping, labels=[label_at(line, "r2", R4)], ttl=1)

    assert bytes(reply[c.DownstreamMultipath]).hex(" ", 4) == "0001000c 08000800 7f000000 ffffffff"


def test_tshark_reads_both_mappings_with_their_multipath(line, tmp_path):
    mask, ours = (
        {"multipath_type": 8, "multipath": b"\x7f\0\0\0\xff\0\0\1"},
        label_at(line, "r2", R4),
    )
    old = c.DownstreamMappingTLV(address="224.0.0.2", **mask)
    new = c.DownstreamTLV(address="224.0.0.2", details=[c.DownstreamMultipath(**mask)])
    replies = [asked(line, fec(R4), tlv, labels=[ours], ttl=1)[0] for tlv in (old, new)]
    wrpcap(str(capture := tmp_path / "a.pcap"), replies)
    fields = "tlv.ds_map.ds_ip", "tlv.ds_map.mp_label", "tlv.ds_map_mp.mask"
    fields += "subtlv.label", "tlv.ddstlv_map_mp.mask"
    label = str(label_at(line, "r3", R4))

    assert columns(capture, *(f"mpls_echo.{each}" for each in fields), where=f"!({FAULTY})") == [
        [R3, label, "ff000001", "", ""],
        ["", "", "", label, "ff000001"],
    ]


def test_a_reply_is_as_the_request_asks(line):
    pad, tos, odd = c.PadTLV(action=2, pad=b"abc"), c.ReplyTOSTLV(tos=0x28), b"\0\x63\0\1x\0\0\0"
    (reply,) = asked(line, fec(R2), pad, tos, odd, reply_mode=3, handle=5, sequence=6, sent=7)
    (plain,) = asked(line, fec(R2), c.PadTLV(pad=b"abc"))

    assert (reply.src, reply.dst, reply.dport, reply.ttl, reply.tos) == (R2, R1, 4786, 255, 0x28)
    assert (reply.handle, reply.sequence, reply.sent, reply.code) == (5, 6, 7, 2)
    assert (reply.received >> 32) - 2_208_988_800 == pytest.approx(line.now - 2, abs=1)
    assert b"".join(map(bytes, reply.tlvs)) == b"\0\x09\0\x08" + odd + bytes(pad)
    assert (IPOption_Router_Alert in reply, plain.options, plain.tlvs) == (True, [], [])


def test_a_responder_may_be_named_by_an_ipv6_address():
    net = network(LINE, {"ldp": {}}, ipv6=True)
    ours, *_ = net.router("r2").host.routes.own_addresses(6)

    for address, replies in (ours, 1), ("2001:db8::99", 0):
        node = c.ResponderTLV(responders=[c.IPv6NodeResponder(address=str(address))])
        assert len(asked(net, fec(R2), node)) == replies


def test_when_there_is_no_reply(line):
    lsp = c.TargetFECStackTLV(fecs=[c.EchoP2MPFEC(root=R1, opaque=b"\1\0\4\0\0\0\7")])
    leaf = {"labels": [line.show("r2", "mldp")[0]["in_label"]]}
    egress = c.ResponderTLV(responders=[c.IPv4EgressResponder(address=R2)])

    assert asked(line, fec(R2), reply_mode=1) == asked(line, fec(R2), reply_mode=4) == []
    assert asked(line, fec(R2), type=2) == asked(line, fec(R2), source="127.0.0.1") == []
    assert asked(line, lsp, egress, **leaf) == asked(line, lsp, flags="T", **leaf) == []
    assert asked(line, fec(R1), by="src", source="10.1.1.2") == []
    assert line.drops("r2")["bad-message"] == 2

    line.reload("r2", {"ping": {"max-rate": 20}})
    assert len(asked(line, fec(R2), times=25)) == 20
    assert (len(asked(line, fec(R2))), line.drops("r2")["ping-rate"]) == (1, 5)
