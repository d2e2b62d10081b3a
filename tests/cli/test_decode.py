"""These tests check `lsrd decode`, and the pcap and pcapng reader that it uses."""

import gzip
import json
import struct
import subprocess
from contextlib import suppress
from io import BytesIO
from itertools import groupby
from random import Random

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import CookedLinuxV2, Dot1Q, Ether
from scapy.layers.vxlan import VXLAN

import lsrd_codecs as c
from lsrd.captures.reader import BadCapture, CapturedPacket, read_capture
from lsrd.captures.writer import PcapngWriter
from lsrd.cli import main
from lsrd.router.wire import dissect
from lsrd.router.wire.describe import Description, describe
from tests.command import LSRD, lsrd
from tests.needs import tool
from tests.tshark import columns

ETHER = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
REQUEST = c.under_x(c.BroadcastLabelRequest(bindings=[c.Binding(label=77)]), "10.255.0.1")
FRAME = bytes(ETHER / REQUEST)


def pcapng(*frames, name="r1 - r2"):
    writer = PcapngWriter(file := BytesIO())
    for number, frame in enumerate(frames):
        writer.write(name, 100 + number / 2, frame)
    return file.getvalue()


def pcap(*frames, order="<", magic=0xA1B2C3D4, link_type=1):
    header = struct.pack(f"{order}IHH4I", magic, 2, 4, 0, 0, 65535, link_type)
    records = (struct.pack(f"{order}4I", 100, 500, len(f), len(f)) + f for f in frames)
    return header + b"".join(records)


def block(kind, layout, *values):
    """Return a pcapng block in big-endian order, which lsrd itself never writes."""
    body = struct.pack(f">{layout}", *values)
    body += bytes(-len(body) % 4)
    return struct.pack(f">II{len(body)}sI", kind, len(body) + 12, body, len(body) + 12)


SECTION = block(0x0A0D0D0A, "IHHq", 0x1A2B3C4D, 1, 0, -1)


@pytest.fixture
def decode(tmp_path, capsys):
    """Run `lsrd decode` in this process, which has already loaded Scapy."""

    def run(data, *words, status=0):
        (tmp_path / "a").write_bytes(data)
        assert main(["decode", str(tmp_path / "a"), *words]) == status
        out, err = capsys.readouterr()
        return [json.loads(line) if "--json" in words else line for line in out.splitlines()], err

    return run


def test_it_agrees_with_tshark_on_other_routers_captures(public_data, decode, tmp_path):
    captures = sorted(public_data.glob("captures/*.pcap"))
    subprocess.run([tool("mergecap"), "-aw", tmp_path / "all", *captures], check=True)
    fields = "frame.protocols", "mpls.label", "icmpv6.type", "frame.len", "frame.time_epoch"

    rows = [row for each in captures for row in decode(each.read_bytes(), "--json")[0]]

    for row, theirs in zip(rows, columns(tmp_path / "all", *fields), strict=True):
        protocols, labels, icmp, length, time = theirs
        names = [name for name, _ in groupby(protocols.split(":"))]
        names += ["mld"] * (icmp in ("130", "131", "132", "143"))
        assert row["layers"] == [name for name in names if name not in ("ethertype", "data")]
        assert ",".join(map(str, row["labels"])) == labels
        assert (row["length"], row["time"]) == (int(length), float(time))
    merged, _ = decode((tmp_path / "all").read_bytes(), "--json")
    assert [row["summary"] for row in merged] == [row["summary"] for row in rows]
    assert {"mld", "ldp", "pim", "mpls", "dvmrp"} <= {n for row in rows for n in row["layers"]}


def test_a_line_every_field_or_json(decode):
    capture = pcapng(FRAME, FRAME)
    summary = (
        "Ether / MPLS X / IP / UDP / 10.255.0.1 > 255.255.255.255 "
        "Broadcast_Label_Request (0.0.0.0, 255.255.255.255) label 77"
    )

    assert decode(capture)[0][1] == f"    2   0.500000 r1 - r2 blac   {summary}"
    assert {"label: X", "bindings:", "label: 77"} <= {*map(str.strip, decode(capture, "-V")[0])}
    assert decode(capture, "--json")[0][1] == {
        "number": 2,
        "time": 100.5,
        "interface": "r1 - r2",
        "length": len(FRAME),
        "layers": ["eth", "mpls", "ip", "udp", "lsr", "blac"],
        "labels": [4],
        "sequence": None,
        "bier": None,
        "summary": summary,
    }


@pytest.mark.parametrize(
    ("link_type", "frame", "start"),
    [
        (1, ETHER / Dot1Q() / c.Shim(label=9) / REQUEST, "eth vlan mpls ip"),
        (1, ETHER / IP(src="10.0.0.1") / UDP() / VXLAN() / ETHER / REQUEST, "eth ip udp vxlan eth"),
        (276, CookedLinuxV2(proto=0x8847) / REQUEST, "sll mpls ip"),
        (101, REQUEST.payload, "ip udp lsr blac"),
    ],
)
def test_other_links(decode, link_type, frame, start):
    ((row,), _) = decode(pcap(bytes(frame), link_type=link_type), "--json")
    assert " ".join(row["layers"]).startswith(start)
    assert row["layers"][-1] == "blac"


def test_an_unknown_link_type_is_named(decode):
    assert "link type 9999" in decode(pcap(FRAME, link_type=9999))[0][0]


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("magic", "time"), [(0xA1B2C3D4, 100.0005), (0xA1B23C4D, 100.0000005)])
@pytest.mark.parametrize("packed", [bytes, gzip.compress])
def test_each_kind_of_pcap(order, magic, time, packed):
    file = BytesIO(packed(pcap(FRAME, order=order, magic=magic)))
    assert list(read_capture(file)) == [CapturedPacket(time, None, 1, len(FRAME), FRAME)]


def test_a_second_section_has_its_own_byte_order_interfaces_and_clock():
    second = [
        SECTION,
        block(1, "H2xI HHB3x HHq", 101, 3, 9, 1, 0x82, 14, 8, 1000),
        block(0xBAD, "I", 0),
        block(6, "5I 3s", 0, 0, 6, 3, 60, b"abc"),
        block(2, "HH4I 3s", 0, 7, 0, 2, 3, 60, b"def"),
        block(3, "I 3s", 60, b"ghi"),
    ]

    assert list(read_capture(BytesIO(pcapng(FRAME) + b"".join(second)))) == [
        CapturedPacket(100, "r1 - r2", 1, len(FRAME), FRAME),
        CapturedPacket(1001.5, None, 101, 60, b"abc"),
        CapturedPacket(1000.5, None, 101, 60, b"def"),
        CapturedPacket(None, None, 101, 60, b"ghi"),
    ]


@pytest.mark.parametrize("form", [pcap, pcapng])
def test_a_file_cut_anywhere_gives_what_it_has_and_says_so(decode, form):
    whole = form(FRAME, FRAME, FRAME)
    for length in range(len(form(FRAME, FRAME)) + 1, len(whole)):
        lines, complaint = decode(whole[:length], status=2)
        assert len(lines) == 2
        assert complaint.endswith("/a: after packet 2: the file is cut short\n")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "it is empty"),
        (b"name: line\n", "it is not a pcap or pcapng file"),
        (pcap()[:10], "the file is cut short"),
        (gzip.compress(pcap(FRAME))[:-9], "the file is cut short"),
        (b"\x1f\x8b" + bytes(20), "its compression is damaged"),
        (pcap(FRAME) + b"\xff" * 16, "after packet 1: a packet claims 4294967295 bytes"),
        (pcapng(FRAME) + b"\xf0" * 12, "after packet 1: a block claims 4042322160 bytes"),
        (pcapng(FRAME)[:-1] + b"\1", "two lengths differ"),
        (SECTION + block(6, "5I", 3, 0, 0, 0, 0), "a packet is of interface 3"),
        (SECTION + block(1, "H2xI", 1, 0) + block(6, "5I", 0, 0, 0, 9, 9), "block is too short"),
        (SECTION + block(1, "H2xI", 1, 0) * 65537, "more than 65536 interfaces"),
        (block(0x0A0D0D0A, "IHHq", 0x1A2B3C4D, 2, 0, -1), "pcapng version 2"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_bad_file_is_refused_with_its_cause(decode, data, cause):
    assert cause in decode(data, status=2)[1]


def test_scrambled_files_and_frames_cause_no_other_error():
    random, read = Random(1), 0
    deep = bytes(ETHER)[:12] + b"\x88\x47" + b"\0\1\0\xff" * 2000
    for whole in [pcap(FRAME, FRAME), pcapng(FRAME, FRAME)] * 150 + [pcap(deep, b"", FRAME[:6])]:
        data = bytearray(whole)
        for _ in range(3):
            data[random.randrange(len(data))] = random.choice([0, 1, 4, 255])
        with suppress(BadCapture):
            for record in read_capture(BytesIO(data)):
                packet = dissect.dissect(record.data, record.link_type)
                json.dumps([dissect.protocols(packet), dissect.labels(packet)])
                read += bool(dissect.summary(packet) and list(dissect.detail(packet)))
    assert read > 300


DATA_FRAMES = [
    bytes(headers / ip / UDP(sport=sport, dport=9999) / b"data")
    for headers in (
        ETHER,
        ETHER / c.Shim(label=c.Z) / c.Shim(label=17),
        ETHER / c.Shim() / c.ControlWord(sequence=7),
        ETHER / c.Shim() / c.BIER(bsl=1, bfir_id=7, bits=[1, 64]),
    )
    for ip in (IP(src="10.1.0.2", dst="232.1.1.1"), IPv6(src="2002:a01:2::1", dst="ff3e::1"))
    for sport in (53, 40000)
]


def by_scapy(frame, link_type=1):
    return Description.of(dissect.dissect(frame, link_type))


def test_data_frames_and_repeated_messages_need_no_scapy(monkeypatch):
    next_hop = b"\2" * 12 + FRAME[12:17] + b"\1" + FRAME[18:]
    frames = [*DATA_FRAMES, *(frame[:-1] for frame in DATA_FRAMES), next_hop]
    expected = list(map(by_scapy, frames))
    describe(FRAME)
    monkeypatch.delattr(dissect, "dissect")

    assert list(map(describe, frames)) == expected


def test_other_routers_frames_are_described_as_scapy_does(public_data):
    captures = sorted(public_data.glob("**/*.pcap"))
    records = [each for path in captures for each in read_capture(BytesIO(path.read_bytes()))]

    assert records
    for each in records:
        assert describe(each.data, each.link_type) == by_scapy(each.data, each.link_type)


def test_damaged_frames_are_described_as_scapy_does():
    random = Random(1)
    for whole in [*DATA_FRAMES, FRAME]:
        frames = [whole + bytes(2), *(whole[:length] for length in range(10, len(whole), 3))]
        for at in range(12, len(whole)):
            byte = random.choice([0, 1, 0x45, 0x60, whole[at] ^ 1, random.randrange(256)])
            frames.append(whole[:at] + bytes([byte]) + whole[at + 1 :])
        for frame in frames:
            assert describe(frame) == by_scapy(frame), frame.hex()


def test_names_in_a_file_cannot_drive_the_terminal(decode):
    (line,), _ = decode(pcapng(FRAME, name="\x1b[2J\n"))
    assert r"\x1b[2J\n" in line


def test_it_prints_each_packet_of_a_pipe_as_it_comes(tmp_path):
    with subprocess.Popen([LSRD, "decode", "-"], stdin=-1, stdout=-1, stderr=-1) as reader:
        reader.stdin.write(pcapng(FRAME))
        reader.stdin.flush()
        assert b"Broadcast_Label_Request" in reader.stdout.readline()
        assert reader.communicate(b"\6\0") == (
            b"",
            b"stdin: after packet 1: the file is cut short\n",
        )
    assert "cannot read it: Is a directory" in lsrd("decode", tmp_path, status=2).stderr
