"""Tests what is particular to the eBPF plane: punts, leases, restarts and other programs."""

import os
import re
import socket
import subprocess
import time
from contextlib import contextmanager, suppress
from ctypes import c_char_p, c_size_t
from ipaddress import IPv4Address, IPv6Address, ip_network

import pytest

from lsrd.dataplane.choose import hook_problem, open_plane, remove_stale_state
from lsrd.dataplane.ebpf import hooks, libbpf
from lsrd.dataplane.ebpf.maps import GRACE, Slots
from lsrd.forwarding.entry import (
    Action,
    AnySource,
    Branch,
    Colour,
    Entry,
    Flow,
    InBranch,
    Label,
    Port,
    Protection,
    Role,
    Space,
)
from lsrd.forwarding.plane import PlaneLimits
from lsrd.sim.clock import VirtualClock
from tests.frames import SENDER, datagram, frame, parts
from tests.needs import eventually, tool

FLOW = Flow(IPv4Address("10.0.0.1"), IPv4Address("239.1.1.1"))
TREE = Label(Space.MULTICAST, 16)
LABELLED = frame(datagram(*FLOW), (6, 16))
MIXED = (Branch("core1", SENDER, (1, 2, 3)), Branch("edge1"), Branch("core2", SENDER, (17,)))
KERNEL = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))


def inside(rig, program, *words):
    with rig.namespace.entered():
        return subprocess.check_output([tool(program), *words], text=True)


@pytest.mark.live
def test_push_swap_and_pop_never_leave_the_kernel(make_rig):
    rig = make_rig("ebpf")
    tunnel = Entry(Label(Space.UNICAST, 20), None, action=Action.POP)
    rig.set_table([Entry(FLOW, None, MIXED), Entry(TREE, None, MIXED), tunnel])

    assert len(rig.feed("edge0", frame(datagram(*FLOW)))) == 3
    assert len(rig.feed("core0", LABELLED)) == 3
    assert len(rig.feed("core0", frame(datagram(*FLOW), (20, 0, 6, 16)))) == 3
    assert rig.plane.punted == 0


@pytest.mark.live
def test_a_diverted_flow_leaves_the_kernel_only_meanwhile(make_rig):
    rig, taken, packet = make_rig("ebpf"), [], datagram(*FLOW)
    rig.both("set_sources", {ip_network(FLOW.source): "edge0"})
    rig.set_table([Entry(AnySource(FLOW.group), None, MIXED)])

    rig.both("divert", FLOW, taken.append)
    for table in [Entry(FLOW, None, MIXED)], [Entry(AnySource(FLOW.group), None, MIXED)]:
        rig.set_table(table)
        assert not rig.feed("edge0", frame(packet))
        eventually(lambda: rig.collect() or taken == [packet] * 2)
        taken.clear()
    rig.both("divert", FLOW, None)

    assert len(rig.feed("edge0", frame(packet))) == 3
    assert rig.plane.punted == 2


@pytest.mark.live
def test_a_flow_can_be_diverted_while_the_table_is_full(make_rig):
    rig, diverted = make_rig("ebpf", entries=1), []
    other = Flow(FLOW.source, FLOW.group + 1)
    rig.set_table([Entry(FLOW, None, MIXED)])

    rig.both("set_sources", {ip_network(FLOW.source): "edge0"})
    rig.both("divert", other, diverted.append)
    rig.feed("edge0", frame(datagram(*other)))

    eventually(lambda: rig.collect() or diverted == [datagram(*other)] * 2)


@pytest.mark.live
def test_a_fan_out_of_256_stays_in_the_kernel(make_rig):
    rig = make_rig("ebpf")
    rig.set_table([Entry(TREE, None, tuple(Branch("core1", SENDER, (n,)) for n in range(16, 272)))])

    copies = rig.feed("core0", LABELLED)

    assert sorted(parts(copy)[0][0][0] for _, copy in copies) == list(range(16, 272))
    assert rig.plane.punted == 0


@pytest.mark.live
def test_an_unwanted_stream_is_dropped_in_the_kernel_and_reported(make_rig):
    rig = make_rig("ebpf")
    rig.set_table([Entry(TREE, (InBranch("core1"),), MIXED)])

    for _ in range(500):
        rig.wires["core0"].send(LABELLED)
    eventually(lambda: not rig.collect() and rig.plane.drops().get("wrong-in-branch") == 500)

    assert (rig.heard.reports[0].interface, rig.heard.reports[0].flow) == ("core0", FLOW)
    assert rig.plane.punted < 250


@pytest.mark.live
def test_punted_packets_are_not_overtaken(make_rig, monkeypatch):
    monkeypatch.setattr("lsrd.dataplane.ebpf.maps.IN_ORDER_TIME", 60)
    rig = make_rig("ebpf")
    rig.heard.holds = True

    def send(sizes):
        for size in sizes:
            rig.wires["core0"].send(frame(datagram(*FLOW, size=size), (6, 16)))

    send(range(100, 110))
    eventually(lambda: not rig.collect() and rig.heard.reports)
    send(range(110, 120))
    rig.plane.install(Entry(TREE, None, (Branch("edge0"),)))
    send(range(120, 130))
    eventually(lambda: len(rig.collect()) == 30)
    send(range(130, 140))
    eventually(lambda: len(rig.collect()) == 40)

    assert [len(copy) - 14 for _, copy in rig.collect()] == list(range(100, 140))
    assert rig.plane.punted == 30


@pytest.mark.live
@pytest.mark.parametrize(("backlog", "waits"), [(511, True), (512, False)])
def test_a_late_daemon_is_waited_for_while_its_backlog_is_short(
    make_rig, monkeypatch, backlog, waits
):
    monkeypatch.setattr("lsrd.dataplane.ebpf.maps.IN_ORDER_TIME", 0)
    rig = make_rig("ebpf")
    for _ in range(backlog):  # the daemon's loop does not run in this test
        rig.wires["core0"].send(LABELLED)

    start = time.monotonic()
    rig.plane.install(Entry(TREE, None, (Branch("edge0"),)))
    rig.wires["core0"].send(LABELLED)

    assert rig.plane.punted == backlog + waits or time.monotonic() - start > 1


@pytest.mark.live
def test_a_tree_that_the_kernel_has_no_room_for_is_forwarded_in_python(make_rig, caplog):
    rig = make_rig("ebpf", branches=2)
    rig.set_table([Entry(TREE, None, MIXED)])

    assert len(rig.feed("core0", LABELLED)) == 3
    assert "raise limits.branches" in caplog.text


@pytest.mark.live
def test_an_edge_is_not_delivered_to_once_its_lease_has_run_out(make_rig):
    rig = make_rig("ebpf")
    rig.set_table([Entry(TREE, None, MIXED)])
    rig.plane.lease("edge1", 0)

    rig.wires["core0"].send(LABELLED)
    eventually(lambda: len(rig.collect()) >= 2)

    assert sorted(name for name, _ in rig.collect()) == ["core1", "core2"]


@pytest.mark.live
def test_the_kernel_forwards_without_its_daemon_until_the_table_expires(make_rig, monkeypatch):
    monkeypatch.setattr("lsrd.dataplane.ebpf.maps.MIN_TABLE_LEASE", 0)
    rig = make_rig("ebpf")
    rig.set_table([Entry(TREE, None, (Branch("edge0"),))])
    left = time.monotonic()
    rig.plane.set_table_lease(3)
    rig.run(rig.plane.close_for_restart())

    def forwards():
        before = len(rig.collect())
        rig.wires["core0"].send(LABELLED)  # over veths, the copy has been made when this returns
        return len(rig.collect()) > before

    eventually(lambda: not forwards())
    assert rig.collect()
    assert time.monotonic() - left > 2.9


@pytest.mark.live
def test_a_frozen_daemon_does_not_hold_up_a_stream_that_is_too_big_for_one_branch(
    make_rig, monkeypatch
):
    rig = make_rig("ebpf")
    monkeypatch.setattr("lsrd.dataplane.ebpf.maps.IN_ORDER_TIME", 0)
    rig.set_table([Entry(TREE, None, MIXED)])
    too_big = frame(datagram(*FLOW, size=1400, fragment=0x4000), (6, 16))
    sent = 25  # they take five intervals between reports to the daemon

    for _ in range(sent):  # the daemon's loop does not run meanwhile
        rig.wires["core0"].send(too_big)
        time.sleep(0.02)

    assert rig.plane.punted == 1
    assert rig.plane.counters(TREE).packets == sent - 1


@pytest.mark.live
def test_the_next_daemon_reads_the_table_as_it_was_written(make_rig):
    rig = make_rig("ebpf")
    source, group = flow = Flow(IPv6Address("2001:db8::1"), IPv6Address("ff05::1"))
    accepts = InBranch("core0", SENDER), InBranch("core2")
    by_depth = tuple(sorted(MIXED, key=lambda branch: len(branch.labels)))
    numbered = (Branch("core1", SENDER, (18,), is_numbered=True),)
    table = {
        Entry(TREE, accepts, by_depth, owner="dense", source=FLOW.source, group=FLOW.group),
        Entry(flow, (), is_leased=True, owner="ssm", source=source, group=group),
        Entry(AnySource(group), None, by_depth[:1], split_horizon=False, ttl_limit=4),
        Entry(Label(Space.UNICAST, 20), accepts, action=Action.POP, is_an_end=True, owner="mldp"),
        Entry(Label(Space.UNICAST, 21), None, action=Action.EXIT, owner="ldp"),
        Entry(FLOW, (), numbered, source=FLOW.source, group=FLOW.group),
        Entry(
            Label(Space.UNICAST, 22),
            accepts,
            numbered,
            source=source,
            group=group,
            protection=Protection.HITLESS,
            colour=Colour.RED,
        ),
        Entry(
            Label(Space.UNICAST, 23),
            accepts,
            by_depth,
            source=source,
            group=group,
            protection=Protection.STANDBY,
            colour=Colour.BLUE,
        ),
    }
    rig.set_table(table)
    rig.run(rig.plane.close_for_restart())

    successor, _ = rig.run(open_plane("ebpf", rig.heard, PlaneLimits()))

    assert set(successor.stale_entries) == table
    rig.run(successor.close())
    assert not inside(rig, "tc", "filter", "show", "dev", "core0", "ingress")


@pytest.mark.live
def test_in_a_takeover_python_can_send_by_an_interface_that_is_not_attached_yet(make_rig):
    rig = make_rig("ebpf")
    rig.set_table([Entry(TREE, None, (Branch("core2", SENDER, (17,)),))])
    rig.run(rig.plane.close_for_restart())
    successor, _ = rig.run(open_plane("ebpf", rig.heard, PlaneLimits()))
    successor.install(*successor.stale_entries)
    rig.run(successor.attach(rig.ports["core0"]))

    rig.wires["core0"].send(frame(datagram(*FLOW, size=1400), (6, 16)))  # to be cut in two

    try:
        eventually(lambda: len(rig.collect()) == 2)
    finally:
        rig.run(successor.close())


@pytest.mark.live
def test_an_interface_is_left_as_it_was_found(make_rig):
    rig = make_rig("ebpf")
    rig.run(rig.plane.detach("core0"))
    inside(rig, "ip", "link", "set", "core0", "gso_max_segs", "17")
    inside(rig, "tc", "qdisc", "add", "dev", "core0", "clsact")
    rig.run(rig.plane.attach(rig.ports["core0"]))
    assert "gso_max_segs 1 " in inside(rig, "ip", "-d", "link", "show", "core0")
    assert "lsrd" in inside(rig, "tc", "filter", "show", "dev", "core0", "ingress")

    rig.run(rig.plane.close())

    assert "gso_max_segs 17 " in inside(rig, "ip", "-d", "link", "show", "core0")
    assert not inside(rig, "tc", "filter", "show", "dev", "core0", "ingress")
    qdiscs = inside(rig, "tc", "qdisc").splitlines()
    assert [line.split()[4] for line in qdiscs if "clsact" in line] == ["core0"]
    assert "lsrd" not in inside(rig, "ip", "link")


def tapped(rig):
    return [
        name for name in rig.ports if inside(rig, "tc", "filter", "show", "dev", name, "egress")
    ]


@pytest.mark.live
def test_only_an_interface_that_a_program_sends_by_is_tapped_and_a_restart_keeps_that(make_rig):
    rig = make_rig("ebpf")
    with rig.program("edge0") as program:  # as FRR's OSPF does, and it must not wait for the daemon
        program.sendto(b"hello", ("224.0.0.5", 9))
    assert rig.wires["edge0"].recv(99).endswith(b"hello")
    rig.get_tapped("edge1")
    assert tapped(rig) == ["edge1"]

    rig.run(rig.plane.close_for_restart())
    successor, _ = rig.run(open_plane("ebpf", rig.heard, PlaneLimits()))
    try:
        before = inside(rig, "tc", "filter", "show", "dev", "edge1", "egress")
        rig.run(successor.attach(rig.ports["edge1"]))
        assert tapped(rig) == ["edge1"]
        assert inside(rig, "tc", "filter", "show", "dev", "edge1", "egress") != before
    finally:
        rig.run(successor.close())


@pytest.mark.live
@pytest.mark.parametrize("plane", ["ebpf", "raw"])
def test_a_frozen_daemon_holds_up_only_what_it_might_forward(make_rig, plane):
    def waits(interface, address, port=9):
        programs[interface].sendto(b"hello", (address, port))
        with suppress(BlockingIOError):
            while not rig.wires[interface].recv(999).endswith(b"hello"):
                pass
            return False
        return True

    rig = make_rig(plane)
    programs = {name: rig.program(name) for name in ("edge0", "edge1")}
    programs["edge0"].setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
    programs["edge0"].setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"edge0")
    inside(rig, "ip", "route", "add", "240.0.0.0/8", "dev", "edge0")
    inside(rig, "ip", "neighbor", "add", "240.0.0.1", "lladdr", "2:0:0:0:0:1", "dev", "edge0")
    rig.plane.set_broadcast_ports([7777])
    rig.run(rig.plane.detach("edge1"))

    with programs["edge0"], programs["edge1"]:  # the daemon's loop does not run from here on
        assert not waits("edge1", "239.1.1.1")
        assert not waits("edge0", "240.0.0.1")
        assert not waits("edge0", "255.255.255.255", 68)
        assert waits("edge0", "255.255.255.255", 7777)
        assert waits("edge0", "239.1.1.1")

    eventually(lambda: sum(copy.endswith(b"hello") for _, copy in rig.collect()) == 2)


@pytest.mark.live
def test_the_kernels_reports_reach_the_daemon_only_once_it_serves_programs(make_rig):
    def join(group):
        request = (
            socket.inet_aton(group) + bytes(4) + rig.ports["edge0"].index.to_bytes(4, "little")
        )
        member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)

    rig = make_rig("ebpf")
    with rig.program("edge0") as member:
        join("239.1.1.1")
        eventually(rig.collect)
        rig.get_tapped("edge1")  # so the report has been read too
        assert not rig.heard.frames

        rig.run(rig.plane.serve_programs({}))
        join("239.1.1.2")

        eventually(lambda: rig.collect() and ("lo", b"") in rig.heard.frames)
    assert "edge0" not in tapped(rig)


@pytest.mark.live
def test_without_nftables_every_interface_is_tapped(make_rig, monkeypatch):
    monkeypatch.setattr("lsrd.dataplane.netfilter._NEW_TABLE", 0xAFF)  # no such message

    rig = make_rig("ebpf")

    assert tapped(rig) == list(rig.ports)


@pytest.mark.live
def test_an_interface_with_an_ingress_qdisc_forwards_and_keeps_it(make_rig, caplog):
    rig = make_rig("ebpf")
    rig.run(rig.plane.detach("core0"))
    inside(rig, "tc", "qdisc", "add", "dev", "core0", "ingress")
    rig.run(rig.plane.attach(rig.ports["core0"]))
    rig.get_tapped("core0")
    rig.set_table([Entry(TREE, None, MIXED)])

    assert len(rig.feed("core0", LABELLED)) == 3
    assert "core0 has an `ingress` qdisc" in caplog.text
    assert rig.run(hooks.is_hooked(rig.ports["core0"].index, with_tap=True))

    rig.run(rig.plane.close_for_restart())
    assert rig.run(remove_stale_state())
    assert not inside(rig, "tc", "filter", "show", "dev", "core0", "ingress")
    assert "qdisc ingress" in inside(rig, "tc", "qdisc", "show", "dev", "core0")


@pytest.mark.live
@pytest.mark.parametrize("ending", ["stop", "crash, then the next daemon", "crash, then cleanup"])
def test_a_core_cards_checksum_offload_is_off_until_the_end(make_rig, ending):
    rig = make_rig("ebpf")
    inside(rig, "ip", "link", "add", "card", "type", "bridge")  # whose offloads can be switched
    found = inside(rig, "ethtool", "-k", "card")
    with rig.namespace.entered():
        card = Port("card", socket.if_nametoindex("card"), Role.CORE, SENDER, 1500)
    rig.run(rig.plane.attach(card))
    assert "tx-checksumming: off" in inside(rig, "ethtool", "-k", "card")
    assert "tx-checksumming: on" in inside(rig, "ethtool", "-k", "core0")

    rig.run(rig.plane.close() if ending == "stop" else rig.plane.close_for_restart())
    if ending == "crash, then cleanup":
        rig.run(remove_stale_state())
    elif ending == "crash, then the next daemon":
        successor, _ = rig.run(open_plane("ebpf", rig.heard, PlaneLimits()))
        rig.run(successor.attach(card))
        assert "tx-checksumming: off" in inside(rig, "ethtool", "-k", "card")
        rig.run(successor.close())

    assert inside(rig, "ethtool", "-k", "card") == found


@pytest.mark.live
def test_a_checksum_offload_that_cannot_be_turned_off_is_named(make_rig, caplog):
    rig = make_rig("ebpf")
    inside(rig, "ip", "link", "add", "upper", "link", "core0-far", "type", "macvlan")
    with rig.namespace.entered():
        upper = Port("upper", socket.if_nametoindex("upper"), Role.CORE, SENDER, 1500)

    rig.run(rig.plane.attach(upper))

    assert "upper cannot turn its checksum offload off" in caplog.text


@contextmanager
def tcx_program(rig, interface, verdict):
    """Attach another tcx program in first place, which returns `verdict` for every frame."""
    code = b"\xb7\0\0\0" + verdict.to_bytes(4, "little", signed=True) + b"\x95" + bytes(7)
    classifier = 3
    fd = libbpf._library().bpf_prog_load(
        classifier, b"other", b"GPL", c_char_p(code), c_size_t(2), None
    )
    with rig.namespace.entered():
        link = libbpf.link_tcx_first(libbpf.Program(fd, 0), rig.ports[interface].index)
    try:
        yield
    finally:
        os.close(link)
        os.close(fd)


@pytest.mark.live
@pytest.mark.skipif(KERNEL < (6, 6), reason="tcx came with Linux 6.6")
@pytest.mark.parametrize("verdict", [0, -1], ids=["TCX_PASS", "TCX_NEXT"])
@pytest.mark.parametrize("is_earlier", [True, False], ids=["attached earlier", "attached later"])
def test_another_tcx_program_hides_no_frame(make_rig, caplog, monkeypatch, verdict, is_earlier):
    monkeypatch.setattr("lsrd.dataplane.ebpf.tcx.CHECK_INTERVAL", 0.01)
    rig = make_rig("ebpf")
    rig.set_table([Entry(FLOW, None, MIXED)])
    edge = rig.ports["edge0"]
    if is_earlier:
        rig.run(rig.plane.detach(edge.name))

    with tcx_program(rig, edge.name, verdict):
        rig.run(rig.plane.attach(edge))
        eventually(lambda: not rig.collect() and "edge0 has the tcx program other" in caplog.text)

        # The rig also checks that a drop is counted once, and a message is delivered once.
        assert len(rig.feed("edge0", frame(datagram(*FLOW)))) == 3
        assert not rig.feed("edge0", frame(datagram(*FLOW, ttl=1)))
        assert not rig.feed("edge0", frame(datagram(*FLOW, protocol=2)))
        rig.run(rig.plane.close())
        with rig.namespace.entered():
            assert len(libbpf.tcx_programs(edge.index)) == 1


@pytest.mark.live
def test_a_filter_that_runs_first_is_named(make_rig, caplog):
    rig = make_rig("ebpf")
    with rig.namespace.entered():
        assert hook_problem() is None

    command = "filter add dev edge0 ingress prio 7 u32 match u32 0 0 classid 1:1"
    inside(rig, "tc", *command.split())

    named = "the u32 filter at priority 7 runs before lsrd's"
    eventually(lambda: not rig.collect() and f"edge0: {named}" in caplog.text)
    with rig.namespace.entered():
        assert f"on edge0, {named}" in hook_problem()


def test_freed_slots_are_not_used_again_at_once():
    clock = VirtualClock()
    slots = Slots(clock, 8)
    first, second = slots.take(5), slots.take(3)
    slots.free(first)
    assert slots.take(1) is None

    clock.run(GRACE)

    assert (slots.take(6), slots.take(5), second) == (None, range(5), range(5, 8))
