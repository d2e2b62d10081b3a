"""Tests how each live plane numbers and merges protected streams, with bytes written out in full.

The control word is that of RFC 8964, section 4.2.1: four zero bits and a 28-bit sequence number.
"""

import os
import socket
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from ipaddress import ip_address, ip_network
from itertools import pairwise

import pytest

from lsrd.dataplane.choose import open_plane
from lsrd.dataplane.offload import VNET_HEADER
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Branch, Entry, Flow, InBranch, Label, Protection, Space
from lsrd.forwarding.plane import PlaneLimits
from lsrd.forwarding.protection import MAX_SKEW, MEMORY, SWITCH_TIME
from tests.frames import SENDER, checksum, datagram, frame
from tests.needs import eventually
from tests.pauses import assert_gives

pytestmark = pytest.mark.live

FLOW = Flow(ip_address("10.0.0.1"), ip_address("232.1.1.1"))
FLOW6 = Flow(ip_address("2001:db8::1"), ip_address("ff3e::1"))
RED, BLUE, LAST = 16, 17, 2**28 - 1
NUMBERED = tuple(Branch(f"core{n}", SENDER, (20 + n,), is_numbered=True) for n in range(2))
MEMBERS = (Branch("edge1"),)
UNDER_ALERT = (1,)
"""Labels that make the eBPF program leave a packet to Python."""
each_family = pytest.mark.parametrize("flow", [FLOW, FLOW6], ids=["ipv4", "ipv6"])


def trees(flow, kind=Protection.HITLESS, branches=MEMBERS):
    about = {"source": flow.source, "group": flow.group, "protection": kind}
    return [Entry(Label(Space.UNICAST, label), None, branches, **about) for label in (RED, BLUE)]


def ingress(flow, branches=NUMBERED):
    return Entry(flow, (InBranch("edge0"),), branches, source=flow.source, group=flow.group)


def marked(flow, mark):
    return datagram(*flow, size=120)[:-4] + mark.to_bytes(4)


def hitless(flow, label, number, above=()):
    return frame(number.to_bytes(4) + marked(flow, number), (*above, label))


def send(rig, interface, frames):
    for each in frames:
        rig.wires[interface].send(each)


def copies(rig, count):
    """Wait for that many copies, and take them."""
    eventually(lambda: len(rig.collect()) >= count)
    seen = list(rig.collect())
    rig.collect().clear()
    return seen


def merged(rig, frames):
    """Send frames, and return the marks of those that the members get."""

    def redundant():
        return rig.plane.drops().get(Drop.REDUNDANT, 0)

    before = redundant()
    send(rig, "core0", frames)
    eventually(lambda: len(rig.collect()) + redundant() - before == len(frames))
    return [int.from_bytes(copy[-4:]) for _, copy in copies(rig, 0)]


def numbers(seen, interface):
    return [int.from_bytes(copy[18:22]) for name, copy in seen if name == interface]


def are_consecutive(sequence):
    return all(after == before + 1 & LAST for before, after in pairwise(sequence))


def send_batch(rig, flow, datagrams, size=100):
    """Send one frame that is still to be segmented, as a sender with UDP_SEGMENT does."""
    header = 20 if flow.source.version == 4 else 40
    packet = datagram(*flow, size=header + 8 + datagrams * size)
    start, length = 14 + header, (8 + datagrams * size).to_bytes(2)
    pseudo = ~checksum(flow.source.packed + flow.group.packed + b"\0\x11" + length) & 0xFFFF
    packet = packet[: header + 6] + pseudo.to_bytes(2) + packet[header + 8 :]
    with rig.namespace.entered(), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
        wire.setsockopt(263, 15, 1)  # PACKET_VNET_HDR
        offloads = VNET_HEADER.pack(1, 5, start + 8, size, start, 6)
        wire.sendto(offloads + frame(packet), ("edge0-far", 0x0800 if header == 20 else 0x86DD))


@each_family
def test_a_transit_router_swaps_the_label_and_keeps_the_control_word(rig, flow):
    packet, word = datagram(*flow), bytes.fromhex("0abcdef1")
    rig.set_table(trees(flow, branches=(NUMBERED[1], Branch("core2", SENDER, (30,)), *MEMBERS)))

    seen = dict(rig.feed("core0", frame(word + packet, (RED,))))

    assert seen["core1"][12:] == bytes.fromhex("8847 0001513f 0abcdef1") + packet
    assert seen["core2"][12:] == bytes.fromhex("8847 0001e13f") + packet
    assert seen["edge1"][14:] == datagram(*flow, ttl=63)


@pytest.mark.parametrize(
    ("payload", "labels"),
    [
        (datagram(*FLOW), (RED,)),
        (bytes.fromhex("10000001") + datagram(*FLOW), (RED,)),  # an associated channel
        (bytes(4) + datagram(*FLOW), (RED, 99)),
        (bytes(64), (RED,)),
        (bytes(4), (RED,)),
        (bytes(3), (RED,)),
    ],
)
def test_a_packet_without_a_control_word_and_ip_is_malformed(rig, payload, labels):
    rig.set_table(trees(FLOW))
    before = rig.plane.drops().get(Drop.MALFORMED, 0)

    assert rig.feed("core0", frame(payload, labels)) == []
    assert rig.plane.drops()[Drop.MALFORMED] == before + 1


@each_family
def test_the_ingress_numbers_each_datagram_and_fragment_in_order(rig, flow):
    rig.set_table([ingress(flow, (*NUMBERED, *MEMBERS))])
    single = frame(datagram(*flow))
    fragmented = [frame(datagram(*flow, size=2000))] * (flow is FLOW)

    send(rig, "edge0", [single])
    send_batch(rig, flow, 5)
    send(rig, "edge0", [single, *fragmented])
    seen = copies(rig, 3 * (7 + 2 * len(fragmented)) + len(fragmented))

    red = [copy for name, copy in seen if name == "core0"]
    assert red[0][12:18] + red[0][22:] == bytes.fromhex("8847 0001413f") + datagram(*flow)
    assert red[6][22:] == red[0][22:]
    assert [copy[-1] for copy in red[1:6]] == [(100 * n - 1) % 251 for n in range(1, 6)]
    assert numbers(seen, "core0") == numbers(seen, "core1")
    assert are_consecutive(numbers(seen, "core0"))
    assert rig.plane.counters(flow).packets == 7 + len(fragmented)


@each_family
@pytest.mark.parametrize(
    ("arrivals", "delivered"),
    [
        ([5, 5, 7, 6, 7, 6], [5, 7, 6]),
        ([LAST, 0, LAST, 1, 0], [LAST, 0, 1]),
        ([9000, 9000 - 8160, 9000 - 8192], [9000, 9000 - 8160]),  # the last is behind the window
        ([2**20, 0, 0, 1], [2**20, 0, 1]),  # the ingress has restarted
    ],
)
def test_hitless_delivers_the_first_copy_of_each_number(rig, flow, arrivals, delivered):
    frames = [hitless(flow, (RED, BLUE)[n % 2], number) for n, number in enumerate(arrivals)]

    def play():
        rig.set_table(trees(flow))
        return merged(rig, frames)

    assert_gives(delivered, play, unless_longer_than=MEMORY)


def test_the_kernel_and_python_eliminate_from_one_window(rig):
    def play():
        rig.set_table(trees(FLOW))
        return [
            merged(rig, [hitless(FLOW, RED, 1), hitless(FLOW, BLUE, 1, UNDER_ALERT)]),
            merged(rig, [hitless(FLOW, BLUE, 2, UNDER_ALERT)]),
            merged(rig, [hitless(FLOW, RED, 2)]),
        ]

    assert_gives([[1], [2], []], play, unless_longer_than=MEMORY)
    assert rig.plane.tree_in_use(FLOW) == Label(Space.UNICAST, BLUE)


@each_family
@pytest.mark.parametrize("above", [(), UNDER_ALERT])
def test_standby_switches_after_a_silence_and_skips_what_it_has_delivered(rig, flow, above):
    red = [frame(marked(flow, n), (RED,)) for n in range(100)]
    blue = [frame(marked(flow, n), (*above, BLUE)) for n in range(102)]

    def play():
        rig.set_table(trees(flow, Protection.STANDBY))
        first = merged(rig, red)
        time.sleep(SWITCH_TIME)
        return first + merged(rig, blue)

    assert_gives(list(range(102)), play, unless_longer_than=MAX_SKEW, attempts=50)
    assert rig.plane.tree_in_use(flow) == Label(Space.UNICAST, BLUE)


@pytest.mark.parametrize("above", [(), UNDER_ALERT])
def test_standby_doubles_nothing_when_a_skipped_packet_brings_it_back_to_the_slow_tree(rig, above):
    bursts = (RED, [0]), (BLUE, [2]), (RED, [1, 2, 3])

    def play():
        rig.set_table([])
        rig.set_table(trees(FLOW, Protection.STANDBY))
        marks = []
        for label, burst in bursts:
            time.sleep(SWITCH_TIME)
            marks += merged(rig, [frame(marked(FLOW, n), (*above, label)) for n in burst])
        return marks

    assert_gives([0, 2, 1, 3], play, unless_longer_than=MAX_SKEW, attempts=50)


def test_standby_keeps_its_tree_while_that_delivers_and_no_longer_than_it_exists(rig):
    def play():
        red, _ = table = trees(FLOW, Protection.STANDBY)
        rig.set_table(table)
        start = time.monotonic()
        marks = merged(rig, [frame(marked(FLOW, label), (label,)) for label in (RED, BLUE)])
        rig.plane.remove(red.id)
        marks += merged(rig, [frame(marked(FLOW, 1), (BLUE,))])
        return time.monotonic() - start < SWITCH_TIME and marks

    assert next(filter(None, (play() for _ in range(200)))) == [RED, 1]


def test_two_processors_deliver_each_number_once_without_the_daemon(make_rig):
    rig = make_rig("ebpf")
    copies_by_tree = [[hitless(FLOW, label, n) for n in range(4000)] for label in (RED, BLUE)]
    allowed = os.sched_getaffinity(0)

    def bring(interface, frames, processor):
        os.sched_setaffinity(0, {processor})
        send(rig, interface, frames)

    def play():
        rig.set_table(trees(FLOW))
        with ThreadPoolExecutor() as pool:
            list(pool.map(bring, ["core0", "core1"], copies_by_tree, [min(allowed), max(allowed)]))
        return Counter(int.from_bytes(copy[-4:]) for _, copy in copies(rig, 4000))

    assert_gives(Counter(range(4000)), play, unless_longer_than=MEMORY)
    assert rig.plane.punted == 0


def test_the_old_and_the_new_program_share_numbers_and_windows_in_a_restart(make_rig):
    rig = make_rig("ebpf")
    rig.set_table([ingress(FLOW), *trees(FLOW6)])
    rig.plane.set_sources({ip_network("10.0.0.0/24"): "edge0"})
    rig.run(rig.plane.close_for_restart())
    send_batch(rig, FLOW, 3)
    successor, _ = rig.run(open_plane("ebpf", rig.heard, PlaneLimits()))
    try:
        for entry in successor.stale_entries:
            successor.install(entry)
        for number, interface in enumerate(["core0", "edge0", "core1"]):
            send_batch(rig, FLOW, 3)
            rig.run(successor.attach(rig.ports[interface]))
            send(rig, "core0", [hitless(FLOW6, RED, number)])
            send(rig, "core1", [hitless(FLOW6, BLUE, number)])
        rig.run(successor.finish_takeover())
        send_batch(rig, FLOW, 3)
        seen = copies(rig, 2 * 15 + 3)
    finally:
        rig.run(successor.close())

    assert are_consecutive(numbers(seen, "core0"))
    assert [copy[-1] for name, copy in seen if name == "edge1"] == [0, 1, 2]
    assert successor.punted == 0


def test_a_stream_that_the_kernel_has_no_room_for_is_merged_in_python(make_rig, caplog):
    rig = make_rig("ebpf", entries=4)
    rig.set_table(trees(FLOW6))
    other = Entry(
        Label(Space.UNICAST, 18), None, MEMBERS, **FLOW._asdict(), protection=Protection.HITLESS
    )
    rig.plane.install(other)

    assert merged(rig, [hitless(FLOW, 18, number) for number in (1, 1, 2)]) == [1, 2]
    assert "no room for more protected streams" in caplog.text
