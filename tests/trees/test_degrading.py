"""Tests the modes whose requests are acknowledged, under load, long delays and stalled daemons."""

import os
import signal
from collections import Counter
from contextlib import contextmanager
from functools import partial
from ipaddress import IPv4Address

import pytest

from lsrd.core.message import GroupMessage
from lsrd.router.router import Router
from lsrd.scenario.modes import group_range
from lsrd.services.bundles import outbox
from lsrd.services.bundles.messages import Bundle
from lsrd.sim import from_sketch
from lsrd.sim.daemon import VirtualDaemon
from lsrd.trees import refresh, retransmit
from tests.stories import Virtual, built

MODES = "shared", "cbt", "erm", "erm-dense", "erm2"
GROUP, GROUP6 = "239.1.1.1", "ff05::1"
each_mode = pytest.mark.parametrize("mode", MODES)


def in_mode(mode, rp=1, **keys):
    groups = group_range(mode, lambda: f"10.255.0.{rp}")
    keys = {key.replace("_", "-"): value for key, value in keys.items()}
    return {"groups": {"239.0.0.0/8": groups, "ff05::/16": groups}, mode: keys}


def groups(count):
    return [str(IPv4Address(GROUP) + number) for number in range(count)]


def messages_in(heard):
    return [each.message for _, _, each in heard if isinstance(each.message, GroupMessage)]


@each_mode
@pytest.mark.parametrize(("delay", "rp"), [(0.3, 1), (0.6, 4)])
def test_a_long_path_loses_nothing_not_even_the_first_datagram(mode, delay, rp):
    line = from_sketch("src-r1-r2-r3-r4-r5-r6-r7-r8-h1")
    net = Virtual(line, config=in_mode(mode, rp), delay=delay)
    member = net.join("h1")
    net.run(20)

    stream = net.stream("src", rate=2)
    net.run(30)
    heard = net.overhear()
    net.run(10)
    heard = list(heard)
    stream.stop()
    net.run(10)

    assert (member.tally.received, member.duplicates) == (stream.sent, 0)
    repeats = Counter(each.message for sender, _, each in heard if sender in ("r1", "r8"))
    most = max((repeats[each] for each in messages_in(heard)), default=0)
    assert most <= 6, "in 10 s a request is only refreshed, and never repeated"


@pytest.fixture
def frozen(monkeypatch):
    """Lets a test freeze a simulated daemon while its data plane forwards.

    The events that it misses are delivered when it thaws.
    """
    missed = {}

    def deferring(kind, name, router_of, queue):
        original = getattr(kind, name)

        def method(self, *args):
            if router_of(self) in missed:
                missed[router_of(self)][queue].append(partial(original, self, *args))
            else:
                original(self, *args)

        monkeypatch.setattr(kind, name, method)

    deferring(Router, "on_message", lambda router: router, 0)
    deferring(Router, "on_report", lambda router: router, 0)
    deferring(VirtualDaemon, "_fire", lambda daemon: daemon.router, 1)

    @contextmanager
    def freeze(router):
        missed[router] = [], []
        yield
        frames, timers = missed.pop(router)
        for each in frames + timers:
            each()

    return freeze


@each_mode
def test_nothing_is_lost_while_any_one_daemon_is_frozen(frozen, virtual, mode):
    net = virtual("src-r1-r2-r3-r4-r5-h5 r2-h2 r4-h4", in_mode(mode, 2))
    members = [net.listen(host) for host in ("h2", "h4", "h5")]
    net.run(1)
    net.stream("src", rate=5)
    net.stream("src", rate=0.3)
    net.run(5)

    for name in net.routers:
        with frozen(net.router(name)):
            net.run(10)
        net.run(7)

    net.finish(*members)


@pytest.mark.live
def test_no_mode_loses_a_datagram_while_a_live_daemon_is_frozen():
    """Each router is the root for some groups, and the egress of others."""
    ranges = {
        f"239.{number}.{rp}.1": group_range(mode, lambda rp=rp: f"10.255.0.{rp}")
        for number, mode in enumerate(MODES)
        for rp in (1, 2)
    }
    with built("ebpf", "h1-r1-r2-h2", {"groups": ranges}) as net:
        members = [net.listen(host, group) for group in ranges for host in ("h1", "h2")]
        for group in ranges:
            for host in "h1", "h2":
                stream = net.stream(host, group, rate=5)
        net.flows_to(*members)
        net.run_until(lambda: all(len(each.tally.streams) for each in members))

        os.kill(net.lab.pid("r2"), signal.SIGSTOP)
        try:
            goal = stream.sent + 50
            net.run_until(lambda: stream.sent >= goal, within=30)
        finally:
            os.kill(net.lab.pid("r2"), signal.SIGCONT)
        net.flows_to(*members)

        assert [each.tally.lost + each.duplicates for each in members] == [0] * len(members)


@each_mode
def test_route_notifications_that_change_nothing_cause_no_message(virtual, mode):
    net = virtual("src-r1-r2-r3-h1", in_mode(mode, 2, join_interval="1h", idle_time="1h"))
    members = [net.join("h1", group) for group in groups(20)]
    net.run(1)
    for member in members:
        net.stream("src", member.group, count=5)
    net.run_until(lambda: all(member.tally.received == 5 for member in members))
    net.run(5)
    heard = net.overhear()

    for _ in range(10):
        for name in net.routers:
            net.router(name).on_routes_changed()
        net.run(0.1)

    assert not [each for _, _, each in heard if each.message.protocol in (mode, "joins")]


@pytest.fixture
def small_budget(monkeypatch):
    """Shrinks the refresh rate and the windows, so that 40 trees load a router as 10,000 would."""
    monkeypatch.setattr(refresh, "RATE", 1)
    monkeypatch.setattr(refresh, "_TURN", 1)
    monkeypatch.setattr(retransmit, "WINDOW", 4)
    monkeypatch.setattr(retransmit, "STALLED_WINDOW", 2)


def loaded(virtual, mode, count=40, **keys):
    net = virtual("src-r1-r2-r3-h1", in_mode(mode, 2, **keys))
    members = [net.join("h1", group) for group in groups(count)]
    net.run(2)
    for member in members:
        net.stream("src", member.group, rate=0.25)
    net.run(5)
    return net, members


@each_mode
def test_a_large_table_is_refreshed_at_a_bounded_rate_and_holds(small_budget, virtual, mode):
    net, members = loaded(virtual, mode)
    net.run(20)
    heard = net.overhear()

    net.run(150)

    net.finish(*members)
    from_egress = [each for each in heard if each[0] == "r3"]
    from_ingress = [each for each in heard if each[0] == "r1"]
    assert max(len(messages_in(each)) for each in (from_egress, from_ingress)) < 4 * 150


def test_the_last_stream_of_a_large_table_goes_on_when_the_others_end(small_budget, virtual):
    net, members = loaded(virtual, "erm-dense", count=60, idle_time="5s")
    last = members[20]
    net.run(55)

    for stream in net.streams:
        if stream.group != last.group:
            stream.stop()
    net.run(90)

    net.finish(last)


@pytest.mark.parametrize("mode", ["shared", "cbt", "erm"])
def test_a_large_table_returns_soon_after_its_rp_has_lost_it(small_budget, virtual, mode):
    net, members = loaded(virtual, mode)

    net.kill("r2")
    net.start("r2")
    net.run(8)
    before = [member.tally.received for member in members]
    net.run(4)

    assert all(member.tally.received > n for member, n in zip(members, before, strict=True))


@each_mode
@pytest.mark.parametrize("older", [None, "r2"])
def test_a_burst_goes_in_bundles_but_never_to_a_router_that_ignores_them(
    monkeypatch, virtual, mode, older
):
    monkeypatch.setattr(outbox, "BURST", 2)
    net = virtual("src-r1-r2-r3-h1", in_mode(mode, 2))
    if older:
        monkeypatch.setattr(net.router(older).services.courier, "_on_bundle", lambda *_: None)
    members = [net.join("h1", group) for group in groups(30)]
    net.run(1)
    heard = net.overhear()

    for member in members:
        net.stream("src", member.group, count=2)
    net.run(1)

    net.finish(*members)
    bundles = [each for each in messages_in(heard) if isinstance(each, Bundle) and each.messages]
    receivers = {str(each.destination) for each in bundles}
    assert ("10.255.0.2" in receivers) == (older is None)


@each_mode
def test_past_the_limit_the_running_trees_go_on(virtual, mode):
    net, members = loaded(virtual, mode, count=10, max_trees=30)

    for group in groups(60)[10:]:
        net.join("h1", group)
        net.stream("src", group, rate=0.25)
    net.run(30)

    net.finish(*members)
    assert net.drops("r1")["table-full"]


@each_mode
@pytest.mark.parametrize("ends", [("r1", "r3"), ("r3", "r1")], ids="-".join)
def test_a_stream_is_back_within_two_seconds_after_a_one_way_failure_ends(virtual, mode, ends):
    net = virtual("src-r1-r2-r3-h1 r1-r3", in_mode(mode))
    member = net.listen("h1")
    net.stream("src", rate=2)
    net.cut(*ends, one_way=True)
    net.run(82)
    stream = net.stream("src", rate=20)
    net.run(1)

    net.repair(*ends)
    net.run(5)

    assert len(member.missing(stream)) < 2 * 20 < stream.sent


@each_mode
def test_a_stream_returns_within_two_seconds_of_its_only_link(virtual, mode):
    net = virtual("src-r1-r2-r3-r4-h1", in_mode(mode))
    member = net.listen("h1")
    net.stream("src", rate=20)
    net.flows_to(member)
    net.cut("r2", "r3")
    net.run(30)

    net.repair("r2", "r3")

    net.flows_to(member, within=2)


@pytest.mark.parametrize("manager", [2, 4], ids=["a-waiting-router-is-dead", "the-manager-is-dead"])
def test_a_late_erm2_member_gets_no_packets_that_were_held_for_another_router(virtual, manager):
    net = virtual("r1 r2 r3 r4 src-r1-r2-r3-h1 r2-r4-h2", in_mode("erm2", manager))
    net.join("h2")
    net.run(4)
    net.kill("r4")
    stream = net.stream("src", rate=10)
    net.run(3)

    member, earlier = net.join("h1", source="src"), stream.sent
    net.run(4)

    assert 0 < member.tally.received <= stream.sent - earlier
