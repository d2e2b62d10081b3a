"""Tests source-specific multicast, whose trees are built by PIM Joins that carry labels."""

import signal
import subprocess
from ipaddress import IPv4Address

import pytest

from lsrd.errors import BadInput
from lsrd.scenario.lookup import host_interface
from lsrd.services.pim.messages import JoinPrune
from tests.command import LSRD
from tests.frames import parts
from tests.stories import Virtual

GROUP = "232.1.1.1"
SQUARE = "src-r1 r1-r2 r2-r4 r1-r3=2 r3-r4 r4-h1"
PLAIN = {"neighbors": {"labelled-joins": False}}


def joined(net, host, source="src", root="r1"):
    """Join, and wait until the tree reaches the source's router."""
    member = net.listen(host, GROUP, source=source)
    net.run_until(lambda: net.show(root, "lsg"))
    return member


def lsg(net, router):
    (row,) = net.show(router, "lsg")
    return row


def lib(net, router):
    keys = "in_interface", "in_label", "out_interface", "out_label"
    rows = (row for row in net.show(router, "lib") if row["owner"] == "ssm")
    return {tuple(row[key] for key in keys) for row in rows}


def toward(net, node, other):
    (link,) = net.plan.topology.links_between(node, other)
    return next(end.interface for end in link.ends if end.node == node)


def stacks(frames):
    return {tuple(label for label, _, _ in parts(frame)[0]) for _, frame in frames}


def join_prunes(net):
    """Return a list that collects the Join/Prune messages of simulated routers from now on."""
    sent = []

    def tap(port, payload):
        if isinstance(getattr(payload, "message", None), JoinPrune):
            sent.append(payload.message)

    net.taps.append(tap)
    return sent


def test_a_member_gets_a_new_stream_from_its_first_datagram(network):
    net = network("src-r1-r2-r3-h1")
    member = net.listen("h1", GROUP, source="src")

    stream = net.stream("src", GROUP, count=20, rate=5000)
    net.run_until(lambda: stream.sent == 20)

    net.finish(member)
    assert (member.delivered, member.tally.reordered) == (20, 0)


def test_the_papers_example(network):
    net = network("src-r5-r4-r3 r3-r0-h0 r3-r1-h1 r3-r2-h2")
    zero, one = joined(net, "h0", root="r5"), joined(net, "h1", root="r5")
    net.run_until(lambda: len(lib(net, "r3")) == 2)
    net.stream("src", GROUP, rate=100)
    net.flows_to(zero, one)

    net.leave(zero)
    net.run_until(lambda: len(lib(net, "r3")) == 1)
    assert not net.show("r0", "lsg")
    assert not net.carried("r3", "r0")
    two = net.join("h2", GROUP, source="src")
    net.flows_to(two)

    label = {router: lsg(net, router)["in_label"] for router in ("r1", "r2", "r3", "r4")}
    into_4, into_3 = (toward(net, "r4", "r5"), label["r4"]), (toward(net, "r3", "r4"), label["r3"])
    for router, arrival in ("r4", into_4), ("r3", into_3):
        row = tuple(lsg(net, router)[key] for key in ("in_interface", "source", "group"))
        assert row == (arrival[0], str(net.streams[0].source), GROUP)
    assert lib(net, "r4") == {(*into_4, toward(net, "r4", "r3"), label["r3"])}
    assert lib(net, "r3") == {(*into_3, toward(net, "r3", r), label[r]) for r in ("r1", "r2")}
    assert stacks(net.carried("r4", "r3")) == {(label["r3"],)}
    net.finish(one)

    tables = [lib(net, router) for router in net.routers]
    net.stream("src", GROUP, rate=100)
    net.flows_to(one, two)
    assert [lib(net, router) for router in net.routers] == tables
    net.finish(one)
    assert two.duplicates == 0


def test_a_route_change_brings_a_new_label_at_once(network):
    net = network(SQUARE)
    member = joined(net, "h1")
    stream = net.stream("src", GROUP, rate=200)
    net.flows_to(member)
    before = lsg(net, "r4")

    start = net.now
    net.cut("r1", "r2", convergence=0)
    rerouting = net.now - start  # other labs may hold the kernel's lock
    held_up = net.stopwatch("r4", "r3", "r1")
    net.run_until(lambda: lsg(net, "r4")["in_interface"] == toward(net, "r4", "r3"))
    net.flows_to(member)

    assert lsg(net, "r4")["in_label"] != before["in_label"]
    # A sender that has been held up sends in a burst, so a count would not measure the outage.
    heard = member.heard(stream)
    lost = [stream.times[n] for n in range(heard.first, heard.last) if n not in heard]
    # A live daemon may also wait for that lock, which no stopwatch sees.
    bound = 0.25 if isinstance(net, Virtual) else 1 + rerouting + held_up()
    assert not lost or lost[-1] - lost[0] + 1 / 200 < bound
    assert member.duplicates == 0
    net.run_until(lambda: not net.show("r2", "lsg"))


def test_a_router_without_labels_gets_plain_ip_until_it_offers_them(network):
    net = network("src-r1-r2-r3-r4-h1", routers={"r3": PLAIN})
    member = joined(net, "h1")
    net.stream("src", GROUP, rate=100)
    net.flows_to(member)

    assert stacks(net.carried("r1", "r2")) == {(lsg(net, "r2")["in_label"],)}
    assert stacks(net.carried("r2", "r3")) == stacks(net.carried("r3", "r4")) == {()}
    net.finish(member)

    net.reload("r3", {"neighbors": {"labelled-joins": True}})

    def sends_with_the_label_of(router, next_router):
        taken = {row["in_label"] for row in net.show(next_router, "lsg")} - {None}
        return taken & {out_label for *_, out_label in lib(net, router)}

    hops = ("r3", "r4"), ("r2", "r3"), ("r1", "r2")
    net.run_until(lambda: all(sends_with_the_label_of(*hop) for hop in hops))
    net.settle()
    net.stream("src", GROUP, rate=100)
    net.flows_to(member)
    assert stacks(net.carried("r3", "r4")) == {(lsg(net, "r4")["in_label"],)}
    net.finish(member)


def test_a_stream_with_no_member_ends_at_its_first_router_and_is_then_forgotten(network):
    net = network("src-r1-r2-h1", {"ssm": {"idle-time": "500ms"}})
    stream = net.stream("src", GROUP, rate=200)
    net.run_until(lambda: net.show("r1", "trees"))

    assert not net.carried("r1", "r2")
    net.run_until(lambda: [row["out"] for row in net.show("r1", "trees")] == [[]])
    net.run_until(lambda: net.drops("r1")["no-out-branch"] > 10)
    late = net.join("h1", GROUP, source="src")
    net.flows_to(late)

    net.leave(late)
    net.run_until(lambda: not net.show("r1", "lsg"))
    stream.stop()
    net.run_until(lambda: not net.show("r1", "trees"))
    assert net.drops("r1")["hold-expired"] == late.duplicates == 0


def test_lans_with_two_routers_take_and_get_one_copy(network):
    net = network("src-lan1 lan1-r1-r3-lan2 lan1-r2-r4-lan2 r3-r4 lan2-h1 lan1-h2")
    members = [net.listen("h1", GROUP, source="src"), net.listen("h2", GROUP, source="src")]
    net.run_until(lambda: net.show("r1", "lsg") or net.show("r2", "lsg"))
    net.stream("src", GROUP, rate=100)
    net.flows_to(*members)

    assert len(net.show("r3", "lsg") + net.show("r4", "lsg")) == 1
    net.finish(*members)


def test_a_static_join_comes_and_goes_with_the_config(network):
    net = network("src-r1-r2-h1")
    stream = net.stream("src", GROUP, rate=100)
    join = {"source": str(stream.source), "group": GROUP, "interface": toward(net, "r2", "h1")}

    net.reload("r2", {"ssm": {"joins": [join]}})
    net.run_until(lambda: net.show("r1", "lsg"))
    assert stacks(net.carried("r2", "h1")) == {()}

    net.reload("r2", {"ssm": {"joins": []}})
    net.run_until(lambda: not net.show("r1", "lsg"))
    assert not net.carried("r1", "r2")


def test_a_restarted_router_is_joined_again_under_a_new_label_unless_it_adopts(network):
    net = network("src-r1-r2-r3-h1")
    member = joined(net, "h1")
    net.stream("src", GROUP, rate=100)
    before = lsg(net, "r2")["in_label"]

    net.kill("r2")
    net.start("r2")
    net.run_until(lambda: net.show("r2", "lsg") and lsg(net, "r2")["in_label"], within=4)
    net.flows_to(member, within=1)

    adopts = net.show("r2", "status").get("dataplane") == "ebpf"
    assert (lsg(net, "r2")["in_label"] == before) == adopts
    assert member.duplicates == 0


def test_a_join_without_a_source_gets_nothing_and_disturbs_nobody(network):
    net = network("src-r1-r2-lan1 lan1-h1 lan1-h2 r2-h3")
    member = joined(net, "h1")
    net.join("h2", GROUP)
    net.join("h3", GROUP)
    net.run_until(lambda: net.said("r2", f"a join of {GROUP} names no source"))
    net.stream("src", GROUP, rate=100)

    assert not net.carried("r2", "h3", datagrams=30)
    assert [row["mode"] for row in net.show("r2", "groups")] == ["include"]
    net.finish(member)


def test_debug_shows_each_join_with_its_label(live):
    net = live("src-r1-r2-h1", {"ssm": {"join-interval": "200ms"}})
    joined(net, "h1")
    command = ["nsenter", f"--net=/proc/{net.lab.pid('r1')}/ns/net", LSRD, "debug", "ssm"]

    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as follower:
        line = follower.stdout.readline()
        follower.send_signal(signal.SIGINT)

    row = lsg(net, "r2")
    assert line.endswith(f": join ({row['source']}, {GROUP}) label {row['in_label']}\n")


def test_a_lost_join_is_repeated_at_once_and_a_lost_prune_when_data_comes(virtual):
    net = virtual("src-r1-r2")
    stream = net.stream("src", GROUP, rate=100)

    def under_loss(joins):
        net.set_loss(1)
        net.reload("r2", {"ssm": {"joins": joins}})
        net.run(0.02)
        net.set_loss(0)

    under_loss([{"source": str(stream.source), "group": GROUP}])
    assert 0.05 < net.run_until(lambda: net.show("r1", "lsg")) < 0.15
    under_loss([])
    assert net.show("r1", "lsg")
    assert net.run_until(lambda: not net.show("r1", "lsg")) < 0.05


def test_a_running_tree_costs_one_refresh_an_interval(virtual):
    net = virtual("src-r1-r2-h1")
    member = joined(net, "h1")
    net.stream("src", GROUP)
    net.run(5)

    sent = join_prunes(net)
    net.run(100)

    assert 20 <= len(sent) <= 23
    net.finish(member)


def test_a_silent_neighbour_keeps_its_branch_for_the_grace_time(virtual):
    net = virtual("src-r1-r2-h1")
    joined(net, "h1")

    net.kill("r2")

    assert 24 <= net.run_until(lambda: not net.show("r1", "lsg"), within=30) <= 25.1


def test_a_freed_label_rests_longer_than_the_upstream_can_hold_it(virtual):
    net = virtual("src-r1-r2-h1")
    member = joined(net, "h1")
    label, pool = lsg(net, "r2")["in_label"], net.router("r2").services.labels
    net.leave(member)
    net.run_until(lambda: not net.show("r2", "lsg"))

    assert 25 < net.run_until(lambda: pool.reserve("another", label), within=100) < 60


def test_a_group_changes_its_mode_on_a_reload(virtual):
    net = virtual("src-r1-r2-h1")
    member = joined(net, "h1")
    net.stream("src", GROUP)

    for mode in "dense", "ssm":
        for router in net.routers:
            net.reload(router, {"groups": {"232.0.0.0/8": mode}})
        net.flows_to(member, within=2)
        assert {row["owner"] for row in net.show("r1", "trees") if row["out"]} == {mode}


def test_long_lists_fit_the_mtu_and_trees_over_the_limit_wait_for_room(virtual):
    net = virtual("src-r1-r2", routers={"r1": {"ssm": {"max-trees": 500}}})
    source, first = str(host_interface(net.plan, "src").address), IPv4Address(GROUP)
    joins = [{"source": source, "group": str(first + n)} for n in range(1500)]
    sent = join_prunes(net)

    net.reload("r2", {"ssm": {"joins": joins}})
    net.run_until(lambda: net.drops("r1")["table-full"] >= 1000)

    mtu = net.show("r2", "interfaces")[0]["mtu"]
    assert all(34 + 26 * len(message.joins) <= mtu for message in sent)
    assert len(net.show("r1", "lsg")) == 438  # one neighbour's share
    assert any("raise ssm.max-trees" in each.event.text for each in net.log)
    net.reload("r1", {"ssm": {"max-trees": 2000}})
    net.run_until(lambda: len(net.show("r1", "lsg")) == 1500)


def test_streams_with_no_member_take_a_bounded_number_of_entries(virtual):
    net = virtual("src-r1-r2", {"ssm": {"max-unwanted": 4}})
    for n in range(5):
        net.stream("src", IPv4Address(GROUP) + n)

    net.run(5)

    assert len(net.show("r1", "trees")) == 3
    assert net.drops("r1")["table-full"] > 0
    assert net.drops("r1")["hold-expired"] == 0


@pytest.mark.parametrize(
    ("join", "why"),
    [
        ({"source": GROUP, "group": GROUP}, "cannot be a source"),
        ({"source": "10.1.1.2", "group": "224.0.0.5"}, "not a group that routers forward"),
        ({"source": "src", "group": GROUP}, "not an IPv4 address"),
    ],
)
def test_a_static_join_that_makes_no_sense_is_refused(virtual, join, why):
    with pytest.raises(BadInput, match=why):
        virtual("src-r1", {"ssm": {"joins": [join]}})
