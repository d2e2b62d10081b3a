"""Tests that the modes pass `lsrd verify`, and that it detects faults that are planted in them."""

import shlex
from dataclasses import replace
from itertools import islice

import pytest

from lsrd.core.host import Host
from lsrd.forwarding.entry import Entry
from lsrd.forwarding.labels import LabelPool
from lsrd.forwarding.protection import Eliminator
from lsrd.forwarding.table import ForwardingTable
from lsrd.modes.erm.manager import Manager
from lsrd.modes.ssm.coloured_tree import ColouredTree
from lsrd.modes.ssm.protected_stream import ProtectedStream
from lsrd.router.router import Router
from lsrd.services.blac.assigner import LabelAssigner
from lsrd.services.blac.bindings import Bindings
from lsrd.services.membership.policy import EdgePolicy
from lsrd.services.neighbors.election import DrElection
from lsrd.services.pim.asserts import Asserts
from lsrd.services.pim.downstream import Downstream
from lsrd.services.pim.rp import RendezvousPoint
from lsrd.services.pim.upstream import Upstream
from lsrd.trees.rendezvous.registrar import Registrar
from lsrd.verify.check import TrialRun
from lsrd.verify.policy import ALLOW_JOINS, ALLOW_SENDS, DENY
from lsrd.verify.trial import trial_of
from tests.command import lsrd


def test_the_first_seeds_pass():
    assert lsrd("verify", "--seeds", 45).stdout == "all 45 seeds pass\n"


@pytest.mark.parametrize(
    "rule", ["dense.graft-retransmission", "dense.off-tree-prune", "neighbors.generation-id"]
)
def test_without_a_rule_it_fails_and_prints_the_command_that_replays_the_failure(rule):
    verdict, replay = lsrd(
        "verify", "--mode=dense", f"--set={rule}=false", status=1
    ).stdout.splitlines()

    again = lsrd(*shlex.split(replay)[2:], status=1)

    assert again.stderr.strip() == verdict


def kinds_of_violation(seeds, mode="dense"):
    checks = (TrialRun(trial_of(seed, [mode]), seed, {}) for seed in seeds)
    return (text.partition(":")[0] for check in checks for text in check.violations())


def seeds_with(wanted, mode="dense", count=8):
    """The first seeds whose trials have something, so that no time is spent on the others."""
    return islice((seed for seed in range(10_000) if wanted(trial_of(seed, [mode]))), count)


def bans(key, by_reload):
    return lambda trial: any(
        each.key == key and each.banned and (each.at > 0) == by_reload for each in trial.rules
    )


def test_it_sees_loops_and_duplicates_without_rpf(monkeypatch):
    put = ForwardingTable.put

    def put_without_rpf(table, entry):
        return put(table, Entry(entry.id, None, entry.branches, ttl_limit=5, group=entry.group))

    monkeypatch.setattr(ForwardingTable, "put", put_without_rpf)
    assert "loop" in kinds_of_violation(range(10))
    assert "duplicate" in kinds_of_violation(range(10))


def test_it_sees_two_routers_that_deliver_on_one_lan(monkeypatch):
    monkeypatch.setattr(DrElection, "_is_elected", lambda *_: True)
    assert "duplicate" in kinds_of_violation(range(30))


def test_it_sees_a_label_that_two_trees_share(monkeypatch):
    def give_label_16(centre, ingress, wish):
        centre._answers.put(wish._replace(label=16), True)

    assign = Bindings.assign

    def keep_the_first(bindings, binding, lease):
        if binding.id not in bindings._rows or bindings._rows[binding.id].binding == binding:
            assign(bindings, binding, lease)

    monkeypatch.setattr(LabelAssigner, "request", give_label_16)
    monkeypatch.setattr(Bindings, "assign", keep_the_first)
    assert "label" in kinds_of_violation(range(30))


def test_it_sees_labels_that_are_never_freed(monkeypatch):
    monkeypatch.setattr(LabelPool, "_forget", lambda *_: None)
    assert "leftover" in kinds_of_violation(range(3))


def test_it_sees_state_that_never_drains(monkeypatch):
    monkeypatch.setattr(Bindings, "remove", lambda *_: None)
    assert "leftover" in kinds_of_violation(range(3))


def test_it_sees_a_two_way_tree_that_echoes(monkeypatch):
    put = ForwardingTable.put

    def put_echoing(table, entry, tunnels=()):
        echoing = replace(entry, split_horizon=False, ttl_limit=6)
        return put(table, echoing if entry.owner == "cbt" else entry, tunnels)

    monkeypatch.setattr(ForwardingTable, "put", put_echoing)
    assert "loop" in kinds_of_violation(range(10), "cbt")


def test_it_sees_senders_that_send_to_nobody(monkeypatch):
    monkeypatch.setattr(Registrar, "on_receivers_changed", lambda *_: None)
    assert "waste" in kinds_of_violation(range(40), "shared")


def test_it_sees_queries_that_stand_for_ever(monkeypatch):
    monkeypatch.setattr(Manager, "_expire_query", lambda *_: None)
    assert "leftover" in kinds_of_violation(range(5), "erm2")


def test_it_sees_a_core_router_that_holds_a_tree(monkeypatch):
    monkeypatch.setattr(Host, "has_edges", True)
    assert "state" in kinds_of_violation(range(10), "erm")


@pytest.mark.parametrize("key", [DENY, ALLOW_JOINS, ALLOW_SENDS])
def test_it_sees_a_ban_that_a_reload_fails_to_apply(monkeypatch, key):
    monkeypatch.setattr(Router, "reload", lambda *_: None)

    def has_only_this_key(trial):
        return bans(key, by_reload=True)(trial) and {each.key for each in trial.rules} == {key}

    assert "policy" in kinds_of_violation(seeds_with(has_only_this_key))


def test_it_sees_a_ban_that_outlives_its_reload(monkeypatch):
    load = EdgePolicy.load
    monkeypatch.setattr(EdgePolicy, "load", lambda own: hasattr(own, "_joins") or load(own))
    assert "unserved" in kinds_of_violation(seeds_with(bans(ALLOW_JOINS, by_reload=False)))


def has_customers(trial):
    return bool(trial.customers)


@pytest.mark.parametrize(
    ("part", "method", "mode", "kind"),
    [
        (RendezvousPoint, "_send", "dense", "register"),
        (RendezvousPoint, "_forget", "dense", "leftover"),
        (Upstream, "update", "ssm", "unserved"),
        (Downstream, "_end_join", "ssm", "waste"),
    ],
)
def test_it_sees_a_fault_in_pim_on_edges(monkeypatch, part, method, mode, kind):
    monkeypatch.setattr(part, method, lambda *_: None)
    assert kind in kinds_of_violation(seeds_with(has_customers, mode), mode)


def test_it_sees_two_forwarders_that_no_assert_settles(monkeypatch):
    """In this seed, the DR serves a host on a LAN where a customer joins at another router."""
    monkeypatch.setattr(Asserts, "on_assert", lambda *_: None)
    assert "duplicate" in kinds_of_violation([538], "ssm")


def test_it_sees_boxes_whose_joins_are_not_mapped(monkeypatch):
    monkeypatch.setattr(EdgePolicy, "mapped_sources", lambda *_: ())
    seeds = seeds_with(lambda trial: "ssm-map" in trial.scenario["config"], "ssm")
    assert "unserved" in kinds_of_violation(seeds, "ssm")


@pytest.mark.parametrize("seed", [654, 1486])
def test_as_plain_ip_the_tree_of_one_rp_survives_the_end_of_the_others(seed):
    trial = trial_of(seed, ["shared"], plain_edges=True)
    assert trial.scenario["config"]["groups"]["239.1.1.1"].keys() >= {"plain-ip", "backup-rp"}
    assert not list(TrialRun(trial, seed, {}).violations())


@pytest.mark.parametrize(("mode", "seed"), [("cbt", 93), ("erm", 129)])
def test_an_outage_on_a_long_path_does_not_slow_the_repair(mode, seed):
    assert not list(TrialRun(trial_of(seed, [mode], plain_edges=True), seed, {}).violations())


@pytest.mark.parametrize("mode", ["ssm-standby", "ssm-hitless"])
def test_the_first_protected_seeds_pass(mode):
    assert lsrd("verify", "--mode", mode, "--ipv6", "--seeds", 4).stdout == "all 4 seeds pass\n"


def leave_old_trees_at_once(stream):
    return stream._obsolete()


@pytest.mark.parametrize(
    ("fault", "mode", "kind", "first"),
    [
        ((Eliminator, "accepts", lambda *_: True), "ssm-hitless", "sent datagram", 3),
        ((ProtectedStream, "_surplus", leave_old_trees_at_once), "ssm-hitless", "outage", 39),
        (("lsrd.forwarding.protection.SWITCH_TIME", 0.3), "ssm-standby", "outage", 10),
        ((ProtectedStream, "_obsolete", lambda _: []), "ssm-standby", "waste", 10),
        ((ColouredTree, "close", lambda _: None), "ssm-standby", "leftover", 8),
    ],
)
def test_it_sees_a_fault_in_protection(monkeypatch, fault, mode, kind, first):
    """The search begins at a seed that is known to show the fault, which saves time."""
    monkeypatch.setattr(*fault)
    checks = (TrialRun(trial_of(seed, [mode]), seed, {}) for seed in range(first, first + 60))
    assert any(kind in text for check in checks for text in check.violations())
