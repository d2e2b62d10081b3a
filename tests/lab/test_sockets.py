"""These tests use ordinary sockets and tools on the hosts of one lab."""

import re
import socket
import subprocess
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path
from random import Random

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from lsrd.traffic import ProbePayload, enable_timestamps
from lsrd_codecs import Shim, Z
from tests.frames import datagram, frame
from tests.needs import eventually, tool

UDP_SEGMENT = 103
_groups = (f"239.7.0.{n}" for n in count(1))


@pytest.fixture
def group():
    return next(_groups)


def wait_for_member(net, router, group):
    eventually(lambda: any(row["group"] == group for row in net.show(router, "groups")))


@contextmanager
def sockets(net, group):
    """A sender at src, and a member at each of h1 and h2."""
    with ExitStack() as undo:
        made = []
        for host in "src", "h1", "h2":
            with net.lab.inside(host):
                made.append(undo.enter_context(socket.socket(type=socket.SOCK_DGRAM)))
        sender, *members = made
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 16)
        sender.connect((group, 5000))
        for member, router in zip(members, ["r4", "r2"], strict=True):
            enable_timestamps(member)
            member.settimeout(5)
            member.bind((group, 5000))
            request = socket.inet_aton(group) + bytes(4)
            member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
            wait_for_member(net, router, group)
        yield sender, members


def assert_each_once(sender, members, payloads):
    assert all(sorted(m.recv(5000) for _ in payloads) == sorted(payloads) for m in members)
    sender.send(b"the end")
    assert [member.recv(5000) for member in members] == [b"the end"] * 2


def checksum_errors(net, host):
    with net.lab.inside(host):
        lines = Path("/proc/thread-self/net/snmp").read_text().splitlines()
    names, values = (line.split() for line in lines if line.startswith("Udp:"))
    return int(values[names.index("InCsumErrors")])


@pytest.mark.parametrize("size", [20, 1472, 1473, 4000])
def test_every_datagram_arrives_once_with_checksum_offload_on(shared_lab, group, size):
    with shared_lab.lab.inside("src"):
        assert "tx-checksumming: on" in subprocess.getoutput(f"{tool('ethtool')} -k eth1")
    payloads = [Random(n).randbytes(size) for n in range(40)]

    with sockets(shared_lab, group) as (sender, members):
        for batch in payloads[:20], payloads[20:]:  # through the hold queue, and then past it
            for payload in batch:
                sender.send(payload)
            assert_each_once(sender, members, batch)

    assert [checksum_errors(shared_lab, host) for host in ("h1", "h2")] == [0, 0]


@pytest.mark.parametrize("size", [20, 1472])
def test_udp_segment(shared_lab, group, size):
    payloads = [Random(n).randbytes(size) for n in range(30)] + [b"short"]

    with sockets(shared_lab, group) as (sender, members):
        sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, size)
        for _ in range(3):
            sender.send(b"".join(payloads))
            assert_each_once(sender, members, payloads)

    [entry] = [r for r in shared_lab.show("r1", "trees") if r["group"] == group and not r["label"]]
    assert entry["packets"] == 3 * 32


@pytest.mark.parametrize("size", [100, 4000])
def test_iperf(shared_lab, group, size):
    iperf, lab = tool("iperf"), shared_lab.lab
    with lab.inside("h1"):
        words = [iperf, "-su", "-B", group, "-l", "4000", "-w", "1M"]  # room for the whole stream
        server = subprocess.Popen(words, stdout=subprocess.PIPE)
    with server:
        try:
            wait_for_member(shared_lab, "r4", group)
            with lab.inside("src"):
                options = ["-T", "16", "-l", str(size), "-b", "200pps", "-n", str(100 * size)]
                subprocess.run([iperf, "-uc", group, *options], check=True, capture_output=True)
            report = next(m for line in server.stdout if (m := re.search(rb"(\d+)/ *(\d+) ", line)))
        finally:
            server.kill()

    assert int(report[1]) == 0
    assert int(report[2]) >= 100


def test_tshark_shows_label_6_over_one_tree_label_on_every_link(shared_lab, group, tmp_path):
    with shared_lab.lab.capture() as capture, sockets(shared_lab, group) as (sender, members):
        assert_each_once(sender, members, [])
        eventually(lambda: len(shared_lab.show("r4", "mft")))
    capture.write(tmp_path / "lab.pcapng")

    def tshark(wanted, *fields):
        words = [tool("tshark"), "-r", tmp_path / "lab.pcapng", "-Y", wanted, "-T", "fields"]
        words += ["-o", "ip.check_checksum:TRUE", *(f"-e{field}" for field in fields)]
        return set(subprocess.check_output(words, text=True).splitlines())

    label = shared_lab.labels("r1")["10.1.1.2", group]
    assert tshark(f"mpls && ip.dst == {group}", "mpls.label") == {f"6,{label}"}
    assert len(tshark(f"mpls && ip.dst == {group}", "frame.interface_name")) >= 4
    assert tshark("mpls.label == 4", "udp.dstport") == {"50456"}
    assert not tshark("_ws.malformed || _ws.expert.severity == error", "frame.number")


def inject(net, node, interface, *frames):
    with net.lab.inside(node), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
        wire.bind((interface, 0))
        for each in frames:
            wire.send(bytes(each))


def test_a_scapy_frame_is_forwarded_from_the_core_and_counted_from_an_edge(shared_lab, group):
    net = shared_lab
    member = net.listen("h1", group)
    ether = Ether(src="02:00:00:00:00:99", dst="ff:ff:ff:ff:ff:ff")
    packet = IP(src="10.1.1.2", dst=group) / UDP(dport=9999) / ProbePayload(1, 0, 0).encode()
    labelled = ether / Shim(label=Z) / Shim(label=4242) / packet

    inject(net, "src", "eth1", labelled)
    eventually(lambda: net.drops("r1")["label-on-edge"] == 1)
    inject(net, "r1", "eth2", labelled)
    net.run_until(lambda: member.tally.received)

    assert member.duplicates == 0


def test_truncated_oversized_and_random_frames_are_counted(shared_lab, group):
    net, random = shared_lab, Random(1)
    whole = frame(datagram("10.1.1.2", group, size=100), (6, 16))
    cut = [whole[:length] for length in range(14, len(whole))]
    oversized = whole[:24] + b"\xff\xff" + whole[26:]
    messages = [frame(random.randbytes(random.randint(1, 1400)), (4,)) for _ in range(100)]
    noise = [whole[:14] + random.randbytes(random.randint(0, 1400)) for _ in range(100)]
    before = net.drops("r2")

    inject(net, "r1", "eth2", *cut, oversized, *messages, *noise)

    def counted(reason):
        return net.drops("r2")[reason] - before[reason]

    # The label is looked up first, so only the 8 frames that end within their stack are malformed.
    unknown = len(cut) - 8 + 1 + len(noise)
    eventually(lambda: counted("no-entry") + counted("ttl-expired") == unknown)
    assert counted("malformed") == 8
    eventually(lambda: counted("bad-message") == len(messages))
    with sockets(net, group) as (sender, members):
        assert_each_once(sender, members, [])
