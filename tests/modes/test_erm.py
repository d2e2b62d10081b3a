"""Tests edge-router multicast in its three modes: `erm`, `erm-dense` and `erm2`."""

from collections import Counter
from dataclasses import replace

import pytest

from lsrd.core.message import GroupMessage
from lsrd.modes.erm.messages import PeerJoin
from lsrd.modes.erm.tree import PeerTree
from lsrd.scenario.modes import group_range
from lsrd.sim.underlay import VirtualRoutes
from tests.frames import parts
from tests.stories import shipped

GROUP = "239.5.1.1"
each_mode = pytest.mark.parametrize("mode", ["erm", "erm-dense", "erm2"])


def in_mode(mode, centre="10.255.0.1", **keys):
    groups = {"239.0.0.0/8": group_range(mode, lambda: centre)}
    return {"groups": groups, mode: {key.replace("_", "-"): v for key, v in keys.items()}}


def branches(net):
    """Return each link of the trees as "parent>child"."""
    names = {str(address): name for name, address in net.plan.router_ids.items()}
    rows = ((router, row) for router in net.running() for row in net.show(router, "erm"))
    return {f"{router}>{names[row['peer']]}" for router, row in rows if row["peer"]}


@pytest.mark.parametrize(("name", "group"), [("erm", "239.3.1.1"), ("erm-dense", "239.4.1.1")])
def test_the_tree_of_fig_2_and_the_table_of_fig_3(virtual, name, group):
    net = virtual(shipped(name))
    members = [net.listen(host, group) for host in ("h2", "h3", "h4")]
    stream = net.stream("h1", group)
    net.flows_to(*members)

    assert branches(net) == {"er1>er2", "er1>er4", "er4>er3"}
    rows = [
        [row[key] for key in ("source", "group", "out_interface", "peer")]
        for row in net.show("er1", "erm")
    ]
    source = None if name == "erm" else str(stream.source)
    assert sorted(rows) == [[source, group, "eth1", f"10.255.0.{n}"] for n in (2, 4)]
    net.finish(*members)
    assert net.measure(stream)["link_stress"] == 2


@each_mode
def test_an_edge_router_without_members_is_a_parent_only_if_it_is_on_the_way(virtual, mode):
    net = virtual("src-r1-r2-r3-h1 r2-idle", in_mode(mode))
    member = net.listen("h1")
    net.stream("src")
    net.flows_to(member)

    assert branches(net) == ({"r1>r3"} if mode == "erm2" else {"r1>r2", "r2>r3"})


@each_mode
def test_a_copy_takes_the_explicit_lsp_to_its_peer(virtual, mode):
    route = {
        "id": 1,
        "path": ["10.255.0.4", "10.255.0.5", "10.255.0.3"],
        "prefixes": ["10.255.0.3/32"],
    }
    net = virtual(
        "src-r1-r2-r3-h1 r1-r4-r5-r3", in_mode(mode), {"r1": {"ldp": {"explicit-routes": [route]}}}
    )
    member = net.listen("h1")
    net.stream("src")
    net.flows_to(member)

    (lsp,), (row,) = net.show("r1", "erb"), net.show("r1", "erm")
    stack = parts(net.carried("r1", "r4")[0][1])[0]
    assert [label for label, _, _ in stack] == [lsp["out_label"], row["label"]]
    assert not net.carried("r1", "r2")


def test_an_explicit_lsp_that_ends_short_of_the_peer_is_not_used(virtual):
    route = {"id": 1, "path": ["10.255.0.4", "10.255.0.5"], "prefixes": ["10.255.0.3/32"]}
    net = virtual(
        "src-r1-r2-r3-h1 r1-r4-r5-r3", in_mode("erm"), {"r1": {"ldp": {"explicit-routes": [route]}}}
    )
    member = net.listen("h1")
    net.stream("src")
    net.flows_to(member)

    assert not net.carried("r1", "r4")


def test_every_edge_router_answers_a_flood(virtual):
    net = virtual("src-r1-r2-r3-h1 r2-r4-idle", in_mode("erm-dense"))
    net.listen("h1")
    heard = net.overhear()
    net.stream("src")
    net.run(1)

    to_the_root = (each.message for _, to, each in heard if to == "r1")
    answers = {
        (str(m.origin), type(m).__name__) for m in to_the_root if isinstance(m, GroupMessage)
    }
    assert answers == {("10.255.0.3", "PeerJoin"), ("10.255.0.4", "PeerPrune")}


def on_the_tree_of_fig_4(net):
    members = [net.listen(host, GROUP) for host in ("h1", "h2", "h4", "h7")]
    net.stream("src", GROUP, rate=50)
    net.flows_to(*members)
    return members


def test_the_exchange_of_fig_4_which_the_core_does_not_see(virtual):
    net = virtual(shipped("erm2"), {"erm2": {"join-interval": "1h"}})
    heard = net.overhear()
    on_the_tree_of_fig_4(net)
    names, before = {address: name for name, address in net.plan.router_ids.items()}, len(heard)

    member = net.join("h5", GROUP)
    net.flows_to(member)
    net.leave(member)
    net.run(3)

    ours = [(to, each) for _, to, each in heard[before:] if isinstance(each.message, GroupMessage)]
    arrivals = [each.message for to, each in ours if names[each.message.destination] == to]
    assert [f"{names[m.origin]} {str(m).split()[0]} {names[m.destination]}" for m in arrivals] == [
        "e5 QUERY mm",
        "mm ANSWER e5",
        "e5 JOIN e4",
        "e4 JOIN-ACK e5",
        "e4 ADD mm",
        "e5 PRUNE e4",
        "e5 SUBTRACT mm",
    ]
    assert names[arrivals[1].candidates[0]] == "s"
    assert {names[each] for each in arrivals[1].candidates} == {"s", "e1", "e2", "e4", "e7"}
    for_the_core = {
        each.message.protocol for _, to, each in heard if to[0] == "c" and not each.labels
    }
    assert for_the_core - {"mrd"} == {"neighbors", "blac", "ldp"}


def test_the_nearest_is_found_and_the_managers_death_disturbs_no_stream(network):
    patient = {
        "s": {"erm2": {"join-wait": "1500ms"}},  # or a busy member misses the first datagrams
        "e5": {"erm2": {"join-retry": "10s"}},  # or it passes over a busy candidate
    }
    net = network(shipped("erm2"), {"erm2": {"join-interval": "500ms"}}, patient)
    members = on_the_tree_of_fig_4(net)

    def manager_lists(count):
        return any(len(row["on_tree"]) == count for row in net.show("mm", "manager"))

    net.run_until(lambda: manager_lists(5))
    members.append(net.join("h5", GROUP))
    net.flows_to(members[-1])
    tree = branches(net)
    assert "e4>e5" in tree

    net.kill("mm")
    net.run_until(lambda: net.said("e4", "the manager 10.255.0.1 of 239.5.1.1 cannot be reached"))
    net.start("mm")
    net.run_until(lambda: manager_lists(6))

    assert branches(net) == tree
    net.finish(*members[:-1])
    assert not members[-1].tally.lost


def test_members_that_wait_for_the_source_do_not_all_join_its_router(virtual):
    net = virtual("src-r1-r2-r3-r4 r2-h2 r3-h3 r4-h4", in_mode("erm2"))
    members = [net.listen(host) for host in ("h4", "h2", "h3")]
    net.stream("src")
    net.flows_to(*members)

    assert branches(net) == {"r1>r2", "r2>r3", "r3>r4"}
    net.finish(*members)


FAN = "src-r1-r2 r2-r3-h3 r2-r4-h4 r2-r5-h5 r2-r6-h6"


@pytest.mark.parametrize(("limit", "stress"), [(None, 4), (2, 2), (1, 1)])
def test_the_stress_limit_spreads_the_children(virtual, limit, stress):
    net = virtual(FAN, in_mode("erm2", stress_limit=limit))
    net.stream("src")
    for host in "h3", "h4", "h5", "h6":
        net.flows_to(net.join(host))

    assert max(Counter(each.split(">")[0] for each in branches(net)).values()) == stress


def test_a_join_succeeds_though_every_candidate_is_at_its_limit(virtual):
    net = virtual(f"{FAN} r2-r7", in_mode("erm2", "10.255.0.7", stress_limit=1))
    net.stream("src")
    net.flows_to(net.join("h3"))
    net.kill("r7")  # so that the root is the only candidate

    net.flows_to(net.join("h4", source="src"))

    assert branches(net) == {"r1>r3", "r1>r4"}


@pytest.mark.parametrize("has_a_manager", [True, False])
def test_an_orphan_does_not_join_its_own_descendant(virtual, has_a_manager):
    sketch = "src-r1 r1-r2=5 r2-r3-h3 r2-r4=2 r4-h4 r4-r5-h5 r1-r6"
    net = virtual(sketch, in_mode("erm2", "10.255.0.6"))
    net.stream("src")
    members = [net.join("h3")]
    for host in "h4", "h5":
        net.flows_to(*members)
        members.append(net.join(host))
    net.flows_to(*members)
    assert branches(net) == {"r1>r3", "r3>r4", "r4>r5"}

    for router in ["r3"] if has_a_manager else ["r3", "r6"]:
        net.kill(router)

    net.flows_to(*members[1:], within=6)
    tree = {"r1>r4", "r4>r5"} if has_a_manager else {"r1>r4", "r1>r5"}
    net.run_until(lambda: branches(net) == tree)
    assert not any(member.duplicates for member in members)


def test_without_route_metrics_the_nearest_is_found_by_hop_count(virtual, monkeypatch):
    monkeypatch.setattr(VirtualRoutes, "metric", lambda *_: 20)
    net = virtual(shipped("erm2"))
    on_the_tree_of_fig_4(net)

    net.flows_to(net.join("h5", GROUP))

    assert "e4>e5" in branches(net)


def test_a_source_that_pauses_is_found_again_without_the_manager(virtual):
    net = virtual("src-r1-r2-h1 r1-r3", in_mode("erm2", "10.255.0.3"))
    member = net.listen("h1")
    net.stream("src", count=10)
    net.flows_to(member)
    net.kill("r3")
    net.run(15)

    net.stream("src")

    net.flows_to(member, within=4)


def test_a_parent_that_loses_its_last_edge_leaves_the_tree(virtual):
    net = virtual("src-r1-r2-r3-h3 r2-h2", in_mode("erm2"))
    net.listen("h2")
    member = net.listen("h3")
    net.stream("src")
    net.flows_to(member)

    net.cut("r2", "h2")
    net.flows_to(member)

    assert branches(net) == {"r1>r3"}


def test_a_dead_parent_is_replaced_as_soon_as_its_route_has_gone(virtual):
    net = virtual("src-r1-r2-r3-h3 r2-h2 r1-r4-r3", in_mode("erm2"))
    net.listen("h2")
    member = net.listen("h3")
    stream = net.stream("src", rate=100)
    net.flows_to(member)
    assert branches(net) == {"r1>r2", "r2>r3"}

    net.convergence = 0.1  # until then, r3 still takes r2 for the nearest candidate
    net.power_off("r2")
    net.run(3)

    assert "r1>r3" in branches(net)
    assert member.heard(stream).longest_gap < 0.3


def test_an_rp_without_an_edge_serves_and_warns(virtual):
    net = virtual("src-r1-r2-r3-h1", in_mode("erm", "10.255.0.2"))
    member = net.listen("h1")
    net.stream("src")

    net.flows_to(member)
    assert net.said("r2", "is the RP of 239.1.1.1, but has no edge")


@pytest.mark.parametrize("mode", ["erm", "erm-dense"])
def test_a_join_whose_answer_was_lost_doubles_nothing_after_a_route_change(
    virtual, monkeypatch, mode
):
    net = virtual("src-r1-r2-r3-h1 r1-r4-r5-r3 r4-idle", in_mode(mode))
    root, member_router = net.plan.router_ids["r1"], net.plan.router_ids["r3"]
    on_ack = PeerTree.on_ack

    def lose_the_roots_answer(tree, ack):
        return (ack.origin, ack.destination) == (root, member_router) or on_ack(tree, ack)

    monkeypatch.setattr(PeerTree, "on_ack", lose_the_roots_answer)
    member = net.listen("h1")
    net.stream("src")
    net.run_until(lambda: branches(net) == {"r1>r3"})

    net.cut("r2", "r3", convergence=0)

    net.flows_to(member)
    net.run(2)
    assert branches(net) >= {"r1>r4", "r4>r3"}
    assert member.duplicates == 0


def test_a_router_joins_again_at_once_if_its_old_join_arrives_late(virtual):
    net = virtual("src-r1-r2-r3-h1", in_mode("erm"))
    heard = net.overhear()
    member = net.listen("h1")
    net.stream("src", rate=100)
    net.flows_to(member)
    joins = (each for _, to, each in heard if to == "r1" and isinstance(each.message, PeerJoin))
    frame = next(joins)
    old = replace(frame.message, label=frame.message.label ^ 1)

    net.router("r1").on_message("eth2", frame.source, old)

    net.run(0.01)
    assert net.flows_to(member) < 0.2
