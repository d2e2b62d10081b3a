"""Tests the bytes that the Python forwarder sends, and the forwarding table that feeds it.

The conformance tests in `tests/dataplane/` then compare the live planes with this forwarder.
"""

from collections import Counter
from ipaddress import IPv4Address, IPv4Network, IPv6Address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import (
    Action,
    AnySource,
    Branch,
    Entry,
    Flow,
    InBranch,
    Label,
    Port,
    Role,
    Space,
    Tunnel,
)
from lsrd.forwarding.forwarder import Forwarder
from lsrd.forwarding.labels import LabelPool
from lsrd.forwarding.plane import PlaneLimits
from lsrd.forwarding.table import ForwardingTable
from lsrd.sim.clock import VirtualClock
from tests.frames import SENDER, checksum, datagram, frame, parts

FLOW = Flow(IPv4Address("10.0.0.1"), IPv4Address("239.129.1.1"))
FLOW6 = Flow(IPv6Address("2001:db8::1"), IPv6Address("ff05::a:b0c"))
TREE = Label(Space.MULTICAST, 16)
PEER = bytes.fromhex("02aa00000002")
ONWARD = Branch("core1", PEER, (6, 16))


class Router:
    """A forwarder and its table on four ports. It records what they send, report and deliver."""

    def __init__(self, **limits):
        self.clock, self.sent, self.reports = VirtualClock(), [], []
        self.taken, self.routed = [], []
        self.on_report, self.on_frame = self.reports.append, lambda _, data: self.taken.append(data)
        self.plane = Forwarder(
            self.clock, self, self.transmit, PlaneLimits(**limits), self.routed.append
        )
        self.table = ForwardingTable(self.plane, PlaneLimits(**limits))
        for index, name in enumerate(["core0", "core1", "edge0", "edge1"]):
            self.plane.set_port(Port(name, index, Role(name[:4]), bytes([2] * 5 + [index]), 1500))
        self.plane.set_sources({IPv4Network("10.0.0.0/24"): "edge0"})

    def transmit(self, interface, data, resource):
        self.sent.append((interface, data))

    def feed(self, interface, data):
        self.sent.clear()
        self.plane.receive(interface, data)
        return self.sent

    @property
    def drops(self):
        return +Counter(self.table.drops())


def test_a_push_copies_the_ttl_and_the_class_into_every_label():
    router, packet = Router(), datagram(*FLOW, ttl=9, tos=0xB8)
    router.table.put(Entry(FLOW, None, (ONWARD,)))

    [(_, copy)] = router.feed("edge0", frame(packet))

    assert copy[:14] == PEER + bytes.fromhex("020202020201 8847")
    assert parts(copy) == ([(6, 5, 8), (16, 5, 8)], packet)


def test_a_pop_writes_the_ttl_back_and_addresses_the_group():
    router = Router()
    router.table.put(Entry(TREE, None, (Branch("edge1"),)))

    [(_, copy)] = router.feed("core0", frame(datagram(*FLOW, ttl=64), (6, 16), ttl=5))

    assert copy[:6].hex(":") == "01:00:5e:01:01:01"
    assert parts(copy) == ([], datagram(*FLOW, ttl=4))


def test_the_three_label_spaces_are_apart():
    router = Router()
    for space in Space:
        router.table.put(Entry(Label(space, 16), None, (Branch("core1", PEER, (100 + space,)),)))

    def out(labels, ethertype=0x8847):
        [(_, copy)] = router.feed("core0", frame(datagram(*FLOW), labels, ethertype=ethertype))
        return parts(copy)[0][0][0]

    assert [out((16,)), out((5, 16)), out((6, 16)), out((16,), 0x8848)] == [100, 101, 102, 102]


def test_on_a_lan_only_the_upstream_neighbours_copy_is_taken():
    router = Router()
    router.table.put(Entry(TREE, (InBranch("core0", PEER),), (ONWARD,)))

    assert router.feed("core0", frame(datagram(*FLOW), (6, 16), sender=PEER))
    for _ in range(3):
        assert not router.feed("core0", frame(datagram(*FLOW), (6, 16), sender=SENDER))
    assert router.drops == {Drop.WRONG_IN_BRANCH: 3}
    assert [report.mac for report in router.reports] == [SENDER]


def test_a_shared_entry_never_delivers_onto_its_sources_edge():
    router = Router()
    lans = Branch("edge0"), Branch("edge1")
    router.table.put(Entry(AnySource(FLOW.group), None, lans, split_horizon=False))
    router.table.put(Entry(Label(Space.UNICAST, 20), None, action=Action.POP))

    assert [name for name, _ in router.feed("core0", frame(datagram(*FLOW), (20,)))] == ["edge1"]


def test_an_edge_takes_neither_labels_nor_foreign_sources():
    router = Router()
    router.feed("edge0", frame(datagram(*FLOW), (6, 16)))
    router.feed("edge1", frame(datagram(*FLOW)))

    assert router.drops == {Drop.LABEL_ON_EDGE: 1, Drop.FOREIGN_SOURCE: 1}
    assert not router.reports


@given(st.integers(1493, 9000))
def test_fragments_fit_and_add_up(size):
    router, packet = Router(), datagram(*FLOW, size=size)
    router.table.put(Entry(FLOW, None, (ONWARD,)))

    pieces = [parts(copy)[1] for _, copy in router.feed("edge0", frame(packet))]

    assert all(len(piece) <= 1492 and checksum(piece[:20]) == 0 for piece in pieces)
    assert b"".join(piece[20:] for piece in pieces) == packet[20:]
    assert [piece[6] >> 5 for piece in pieces] == [1] * (len(pieces) - 1) + [0]


def test_ipv6_is_pushed_and_popped_with_its_hop_limit_and_class():
    router, packet = Router(), datagram(*FLOW6, ttl=9, tos=0xB8)
    router.table.put(Entry(FLOW6, None, (ONWARD,)))
    router.table.put(Entry(TREE, None, (Branch("edge1"),)))

    [(_, pushed)] = router.feed("edge0", frame(packet))
    [(_, popped)] = router.feed("core0", frame(packet, (6, 16), ttl=5))

    assert parts(pushed) == ([(6, 5, 8), (16, 5, 8)], packet)
    assert popped[:14] == bytes.fromhex("3333000a0b0c 020202020203 86dd")
    assert popped[14:] == datagram(*FLOW6, ttl=4, tos=0xB8)


@pytest.mark.parametrize(
    "flow",
    ["2001:db8::1 ff02::fb", "2001:db8::1 ff31::1", "fe80::1 ff05::1", "::ffff:10.0.0.1 ff05::1"],
)
def test_ipv6_of_a_links_scope_stays_on_its_link(flow):
    router, (source, group) = Router(), map(IPv6Address, flow.split())
    router.table.put(Entry(AnySource(group), None, (ONWARD,)))

    assert router.feed("core0", frame(datagram(source, group))) == []


def test_ipv6_that_does_not_fit_is_not_cut_and_its_source_is_told_the_room():
    router, packet = Router(), datagram(*FLOW6, size=1500)
    router.table.put(Entry(FLOW6, None, (ONWARD,)))

    assert router.feed("edge0", frame(packet)) == []

    [error] = router.routed
    assert error[24:] == FLOW6.source.packed + bytes.fromhex("02000000 000005d4") + packet[:1232]
    assert router.drops == {Drop.TOO_BIG: 1}


def test_an_lsp_ping_goes_on_under_labels_and_never_reaches_a_host():
    router, echo = Router(), frame(datagram(FLOW.source, "127.0.0.1", ttl=1), (6, 16))
    router.table.put(Entry(TREE, None, (Branch("edge1"), ONWARD)))

    assert [interface for interface, _ in router.feed("core0", echo)] == ["core1"]
    assert router.taken == [echo]


def test_held_packets_leave_in_order_and_the_queue_is_bounded():
    router = Router(hold_packets_per_tree=3)
    for size in range(100, 105):
        router.feed("edge0", frame(datagram(*FLOW, size=size)))

    router.table.put(Entry(FLOW, None, (ONWARD,)))

    assert [len(parts(copy)[1]) for _, copy in router.sent] == [100, 101, 102]
    assert router.drops == {Drop.HOLD_FULL: 2}


def test_a_flood_on_one_interface_leaves_the_others_room_to_wait():
    router = Router(hold_packets=80)
    for number in range(100):
        router.feed("core0", frame(datagram(*FLOW), (6, 100 + number)))
    assert router.drops == {Drop.HOLD_FULL: 30}

    router.feed("edge0", frame(datagram(*FLOW)))
    router.table.put(Entry(FLOW, None, (ONWARD,)))

    assert len(router.sent) == 1


def test_held_packets_expire():
    router = Router()
    router.feed("edge0", frame(datagram(*FLOW)))
    router.clock.run(3.1)
    router.table.put(Entry(FLOW, None, (ONWARD,)))

    assert (router.sent, router.drops) == ([], {Drop.HOLD_EXPIRED: 1})


def test_a_hold_can_be_prolonged():
    router = Router()
    router.feed("edge0", frame(datagram(*FLOW)))
    router.table.prolong_hold(FLOW, 10)
    router.clock.run(9)
    assert not router.drops

    router.clock.run(2)

    assert router.drops == {Drop.HOLD_EXPIRED: 1}


@pytest.mark.parametrize("overlaps", [True, False], ids=["make before break", "break first"])
def test_a_streams_totals_survive_a_change_of_label(overlaps):
    router, labels = Router(), [Label(Space.UNICAST, value) for value in (16, 17, 18)]
    table, before = router.table, None
    for number, label in enumerate(labels, 1):
        if not overlaps:
            table.remove(before)
        table.put(Entry(label, None, (ONWARD,), source=FLOW.source, group=FLOW.group))
        router.feed("core0", frame(datagram(*FLOW, size=100), (label.value,)))
        table.remove(before)
        before = label

        assert table.totals(label) == (number, 100 * number)
        assert table.counters(label) == (1, 100)


def test_a_label_that_passes_to_another_stream_leaves_its_counts_with_the_first():
    router, label = Router(), Label(Space.UNICAST, 16)
    table, streams = router.table, [FLOW, (None, FLOW.group), FLOW]
    for source, group in streams:
        table.put(Entry(label, None, (ONWARD,), source=source, group=group))
        router.feed("core0", frame(datagram(*FLOW, size=100), (label.value,)))

    assert [table.stream_totals.of_stream(each).packets for each in streams] == [2, 1, 2]
    assert table.totals(label) == (2, 200)


def test_a_tree_that_is_kept_alive_counts_for_protocols_and_not_for_users():
    table = Router().table
    table.put(Entry(FLOW, None, source=FLOW.source, group=FLOW.group))
    table.keep_alive(FLOW, True)

    assert (table.counters(FLOW).packets, table.totals(FLOW).packets) == (1, 0)


def test_a_tunnel_follows_its_lsp_and_gets_no_copy_without_one():
    router, end = Router(), IPv4Address("10.255.0.9")
    router.table.put(Entry(FLOW, None), [Tunnel(end, (77,))])
    assert not router.feed("edge0", frame(datagram(*FLOW)))

    router.table.set_lsp(end, Branch("core1", PEER, (30,)))

    [(_, copy)] = router.feed("edge0", frame(datagram(*FLOW)))
    assert [label for label, _, _ in parts(copy)[0]] == [30, 77]


@pytest.mark.parametrize("entry", [Entry(FLOW, None), Entry(TREE, None, (ONWARD,) * 257)])
def test_the_table_refuses_what_is_over_its_limits(entry):
    router = Router(entries=1)
    assert router.table.put(Entry(TREE, None, (ONWARD,) * 256))
    assert not router.table.put(entry)
    assert router.drops == {Drop.TABLE_FULL: 1}


@given(st.sampled_from([b"\x08\x00", b"\x88\x47", b"\x88\x48"]), st.binary(max_size=80))
def test_no_frame_raises(ethertype, body):
    router = Router()
    router.table.put(Entry(TREE, None, (ONWARD,)))
    for interface in "core0", "edge0":
        copies = router.feed(interface, b"\xff" * 12 + ethertype + body)
        assert len(copies) <= 1


def test_a_freed_label_rests():
    clock = VirtualClock()
    pool = LabelPool(clock, range(16, 17))
    assert pool.take("a") == 16
    pool.free("a", rest=10)
    assert pool.take("b") is None
    clock.run(10)
    assert pool.take("b") == 16


def test_a_broken_lsp_routes_plain_ip_and_never_exposes_an_inner_label():
    router = Router()
    router.table.put(Entry(Label(Space.UNICAST, 20), None, action=Action.EXIT))
    router.table.put(Entry(Label(Space.UNICAST, 21), None, (Branch("edge1"),)))
    router.table.put(Entry(IPv4Network("10.9.0.0/16"), None, (ONWARD,)))

    assert not router.feed("core0", frame(datagram(*FLOW), (20, 21)))
    assert router.feed("core0", frame(datagram(FLOW.source, "10.9.0.1"), (20,)))
    assert router.drops == {Drop.BROKEN_LSP: 1}


def test_a_shared_entry_and_a_local_senders_entry_do_not_hide_each_other():
    router, plain = Router(), frame(datagram(*FLOW))
    router.table.put(Entry(AnySource(FLOW.group), (InBranch("core0"),), (Branch("edge1"),)))
    router.feed("edge0", plain)
    assert [report.reason for report in router.reports] == [Drop.NO_ENTRY]

    router.table.put(Entry(FLOW, (InBranch("edge0"),), (ONWARD,)))

    assert [name for name, _ in router.feed("edge0", plain)] == ["core1"]
    assert [name for name, _ in router.feed("core0", plain)] == ["edge1"]


def test_a_tunnel_to_the_router_itself_follows_the_entry_of_its_label():
    router, own, label = Router(), IPv4Address("10.255.0.1"), Label(Space.UNICAST, 20)
    table = ForwardingTable(router.plane, PlaneLimits(), own)
    table.put(Entry(FLOW, None), [Tunnel(own, (20,))])

    table.put(Entry(label, None, (ONWARD,)))
    assert table.get(FLOW).branches == (ONWARD,)
    table.remove(label)
    assert table.get(FLOW).branches == ()


def test_a_label_that_is_left_to_the_kernel_is_switched_here_under_a_router_alert():
    router, onward = Router(), Branch("core1", PEER, (30,))
    router.table.put(Entry(Label(Space.UNICAST, 20), None, (onward,), Action.ROUTE))
    assert not router.feed("core0", frame(datagram(*FLOW), (20,)))

    [(_, copy)] = router.feed("core0", frame(datagram(*FLOW), (1, 20)))

    assert parts(copy) == ([(1, 0, 63), (30, 0, 63)], datagram(*FLOW))
