"""Tests the Wireshark dissector by running it in tshark."""

import json
import subprocess
from random import Random

import pytest
from hypothesis import Phase, given, settings
from scapy import fields as f
from scapy.contrib.pim import PIMv2Hdr
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether
from scapy.packet import Packet, Raw
from scapy.utils import wrpcap

import lsrd_codecs as c
from lsrd.router import wire
from lsrd.services.pim.messages import RegisterFragment
from lsrd_codecs.wireshark import DISSECTOR
from lsrd_codecs.wireshark.tables import regenerated
from tests.codecs.test_wire import KINDS
from tests.command import lsrd
from tests.frames import SENDER
from tests.needs import tool
from tests.tshark import FAULTY, assert_read_alike, columns, tshark

ETHER = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
FLOW = {"source": "10.1.1.2", "group": "239.1.1.1"}
PRUNE = c.Prune(lifetime=30, flows=[c.Flow(**FLOW)])


def message(body):
    return ETHER / c.under_x(body, "10.255.0.1")


def pim(body):
    return ETHER / IP(src="10.0.0.1", dst="224.0.0.13") / PIMv2Hdr() / body


@pytest.fixture
def saved(tmp_path):
    def save(frames):
        wrpcap(str(tmp_path / "a.pcap"), [bytes(each) for each in frames], linktype=1)
        return tmp_path / "a.pcap"

    return save


def test_a_hitless_packet_shows_its_number_and_its_datagram(saved):
    ips = IP(src="8.0.1.2", dst="232.6.1.1"), IPv6(src="2001:db8::2", dst="ff3e::6:1")
    label, udp = ETHER / c.Shim(label=99), UDP(sport=9999, dport=9999) / b"data"
    numbered = [label / c.ControlWord(sequence=n) / ip / udp for n in (7, 2**28 - 1) for ip in ips]
    pseudowire = label / Raw(bytes(4)) / ETHER / ips[0] / udp
    capture = saved([*numbered, label / ips[0] / udp, pseudowire])

    numbers = [7, 7, 2**28 - 1, 2**28 - 1, None, None]
    shown = columns(capture, "hitless.sequence", "udp.dstport", where=f"!({FAULTY})")
    assert [number for number, _ in shown] == [str(number or "") for number in numbers]
    assert [port for _, port in shown[:-1]] == ["9999"] * 5  # Wireshark guesses at a pseudowire
    rows = list(map(json.loads, lsrd("decode", capture, "--json").stdout.splitlines()))
    assert [row["sequence"] for row in rows] == numbers
    assert rows[1]["layers"] == ["eth", "mpls", "hitless", "ipv6", "udp"]
    assert rows[0]["summary"].startswith("Ether / MPLS 99 / sequence 7 / IP / UDP 8.0.1.2")


@pytest.fixture(scope="module")
def every_message():
    frames = []
    for kind, strategy in KINDS.items():
        if kind is RegisterFragment:  # Wireshark reads nothing of it until the rest has come
            continue

        @settings(max_examples=10, phases=[Phase.generate])
        @given(strategy)
        def keep(drawn):
            frames.append(wire.encode(drawn, SENDER, None))

        keep()
    return frames


@pytest.fixture
def new_message(monkeypatch):
    """Binds a body for the length of one test."""
    monkeypatch.setattr(c.LSR, "payload_guess", list(c.LSR.payload_guess))

    def bind(*fields):
        body = type("New", (c.LSRBody,), {"fields_desc": fields, "__module__": "novel"})
        c.LSR.payload_guess.append(({"type": 0x7F01}, body))
        return body

    return bind


def test_the_dissector_is_up_to_date():
    shipped = DISSECTOR.read_text()
    assert regenerated(shipped) == shipped, "run python -m lsrd_codecs.wireshark"


def test_every_field_of_every_message_is_as_in_scapy(saved, every_message):
    six = {"source": "2001:db8::1", "group": "ff3e::1"}
    rarities = [
        message(c.Graft(sequence=2**32 - 1, flows=[c.Flow(**six), c.Flow(**FLOW)])),
        message(c.ERMAdd(**six, root="10.255.0.4", routers=["10.255.0.5"])),
        message(c.ReversePath(paths=[c.SourcePath(through_you=1, reserved=0x7FFF)])),
        message(c.Prune(flows=[c.Flow(**FLOW)] * 120)),
        pim(c.PIMHello(option=[c.PIMHelloLSRD(abilities=0xFFFFFFF5, extra=b"more")])),
        pim(c.PIMHello(option=[c.PIMHelloOption(type=65456, value=b"someone else's")])),
    ]

    packets = assert_read_alike(saved(every_message + rarities))

    bodies = {type(each[c.LSR].payload) for each in packets if c.LSR in each}
    assert bodies == {body for _, body in c.LSR.payload_guess}
    assert any(c.PIMLabelAttribute in each for each in packets)


def test_the_info_column_and_the_filters(saved):
    data = IP(src="10.1.1.2", dst="239.1.1.1") / UDP(sport=4000, dport=9999)
    source = c.PIMSource(source="10.1.1.2", attributes=[c.PIMLabelAttribute(label=77)])
    capture = saved(
        [
            message(c.BroadcastLabelAssignment(bindings=[c.Binding(label=4242, **FLOW)])),
            message(PRUNE),
            ETHER / c.Shim(label=99) / c.under_x(c.ERMJoin(renews=1), "10.255.0.1"),
            ETHER / c.Shim(label=c.Z) / c.Shim(label=4242) / data,
            ETHER / c.Shim(label=c.Y) / c.Shim(label=17) / data,
            pim(c.PIMHello(option=[c.PIMHelloLSRD(router_id="10.255.0.1", abilities=5)])),
            pim(c.PIMJoinPrune(groups=[c.PIMGroupSet(joins=[source])])),
            ETHER / IP(src="10.1.1.2") / UDP(sport=50456, dport=50456) / b"a stream's own",
            message(c.ERMSubtract(source="10.255.0.4", group="ff0e::1")),
        ]
    )

    assert [" ".join(row) for row in columns(capture, "_ws.col.Protocol", "_ws.col.Info")] == [
        "BLAC [X] Broadcast_Label_Assignment lease 30s (label 4242, 10.1.1.2, 239.1.1.1)",
        "DENSE [X] Prune lifetime 30s (10.1.1.2, 239.1.1.1)",
        "ERM [99 X] JOIN mode erm2 group 239.1.1.1 source 0.0.0.0 label 16 hold_time 7s renews",
        "UDP [Z 4242] 4000 → 9999 Len=0",
        "UDP [Y 17] 4000 → 9999 Len=0",
        "PIMv2 Hello router_id 10.255.0.1 abilities floods+edge",
        "PIMv2 Join/Prune label 77",
        "UDP 50456 → 50456 Len=14",
        "ERM [X] SUBTRACT mode erm2 group ff0e::1 source ::ffff:10.255.0.4",
    ]
    filters = [
        "blac && blac.label == 4242",
        'lsr.type == "Prune" && dense.lifetime == 30 && lsr.addr == 10.1.1.2',
        'erm.mode == "erm2" && lsrd.label == "X"',
        'lsrd.label == "Z" && lsrd.tree == 4242',
        'lsrd.label == "Y"',
        "lsrd.hello.edge == 1",
        "lsrd.join.label == 77",
        "udp.port == 50456 && !lsr",
        "lsr.addr_ip6 == ff0e::1 && erm.source_ip6 == ::ffff:10.255.0.4",
    ]
    exact = [f"(frame.number == {n} && ({each}))" for n, each in enumerate(filters, 1)]
    assert len(columns(capture, "frame.number", where=" || ".join(exact))) == len(filters)
    assert columns(capture, "frame.number", where="blac") == [["1"]]


def test_a_bad_message_is_called_malformed_with_its_cause(saved):
    body = bytes(PRUNE)
    envelope = ETHER / IP(src="10.0.0.1") / UDP(sport=50456, dport=50456)
    frames = [
        envelope / c.LSR(type=0x0201) / body[:-1],
        envelope / c.LSR(type=0x0201) / body.replace(b"\1\0\0\0", b"\7\0\0\0"),
        envelope / c.LSR(type=0x0201, len=9) / body,
        envelope / c.LSR(type=0x0101) / bytes(14),
        envelope / c.LSR(type=0x0101),
        envelope / Raw(b"LSR\1"),
        envelope / c.LSR(type=0x7777) / body,
        envelope / c.LSR(type=0x0201, version=2) / body,
    ]

    assert [" ".join(row) for row in columns(saved(frames), "_ws.col.Info", where=FAULTY)] == [
        "Prune [malformed: it ends within group]",
        "Prune [malformed: unknown address family 7]",
        "Prune lifetime 30s (10.1.1.2, 239.1.1.1) [malformed: length 9 in 24 bytes]",
        "BLAC_Address priority 0 generation 0x0 interval 0s [malformed: 2 bytes too many]",
        "BLAC_Address [malformed: it ends within priority]",
        "LSR [malformed: it ends within type]",
    ]


def test_a_short_snap_length_is_not_the_senders_fault(saved, tmp_path):
    subprocess.run([tool("editcap"), "-s60", saved([message(PRUNE)]), tmp_path / "b"], check=True)
    assert columns(tmp_path / "b", "_ws.col.Info", "lsr.malformed", "dense.lifetime") == [
        ["[X] Prune [cut short by the capture]", "", "30"]
    ]


def test_no_bytes_cause_a_lua_error(saved, every_message):
    random, frames = Random(1), []
    for whole in every_message * 4:
        frame = bytearray(whole)
        for _ in range(3):
            frame[random.randrange(len(frame) // 2, len(frame))] = random.choice([0, 1, 2, 255])
        frames.append(frame[: random.choice([None, random.randrange(14, len(frame))])])

    faults = columns(saved(frames), "_ws.lua.error", "_ws.expert.message", where=FAULTY)

    assert any("Malformed: " in text for _, text in faults)
    assert not [text for error, text in faults if error or "bug" in text]


def test_a_new_message_needs_only_regenerating(saved, new_message, tmp_path):
    class Hop(Packet):
        fields_desc = (f.IPField("router", "10.0.0.1"), f.LongField("packets", 2**64 - 1))

        def extract_padding(self, s):
            return b"", s

    body = new_message(
        f.BitEnumField("cause", 2, 3, {2: 'a "quoted" cause'}),
        f.FlagsField("marks", 5, 5, ["first", "second", "third"]),
        f.IntEnumField("label", 2**32 - 1, {2**32 - 1: "none"}),
        f.FieldLenField("count", None, count_of="hops", fmt="B"),
        f.FieldLenField("size", None, length_of="stack", adjust=lambda _, size: size + 2),
        f.PacketListField("hops", [], Hop, count_from=lambda body: body.count),
        f.FieldListField("stack", [], f.IntField("", 0), length_from=lambda body: body.size - 2),
        f.XShortField("last", 0xBEEF),
    )
    frame = message(body(hops=[Hop(), Hop(packets=3)], stack=[6, 4242]))
    frame[c.LSR].type = 0x7F01
    (script := tmp_path / "new.lua").write_text(regenerated(DISSECTOR.read_text()))

    assert_read_alike(saved([frame]), script=script)

    assert 'cause a "quoted" cause marks first+third label none' in tshark(
        saved([frame]), script=script
    )


@pytest.mark.parametrize("field", [f.LEIntField, f.SignedIntField, f.StrNullField])
def test_a_field_that_the_dissector_would_misread_is_refused(new_message, field):
    new_message(field("odd", None))
    with pytest.raises(TypeError, match=r"cannot read New\.odd"):
        regenerated(DISSECTOR.read_text())


def test_installed_it_loads_unasked_and_only_once(saved, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    capture = saved([message(PRUNE)])
    assert lsrd("wireshark").stdout == f"{DISSECTOR}\n"

    copy = lsrd("wireshark", "--install").stdout

    assert copy == f"{tmp_path}/.local/lib/wireshark/plugins/lsrd.lua\n"
    assert tshark(capture, script=None).count("[X] Prune") == 1
    assert tshark(capture).count("[X]") == 1
    monkeypatch.setenv("HOME", str(capture))
    assert "cannot write it" in lsrd("wireshark", "--install", status=1).stderr
