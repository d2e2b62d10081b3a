"""Tests what a lab waits for, mostly on simulated routers that have just started."""

import pytest

from lsrd.lab.lab import Lab
from lsrd.lab.readiness import Readiness
from lsrd.modes.ssm.mode import SsmMode
from lsrd.sim import Network, from_sketch
from lsrd.topology.plan import Plan
from lsrd.topology.routing import Routing

NO_DENSE = {"groups": {"224.0.0.0/4": "ssm"}}


def reasons(net):
    running = {name: net.router(name).settings for name in net.routers}
    return list(Readiness(net.plan, net.routing, running).not_ready_reasons(net.show))


def network(config, **options):
    return Network(from_sketch("h1-r1-r2-r3-h2"), config=config, **options)


@pytest.mark.parametrize(
    ("config", "ipv6", "waits"),
    [
        ({}, False, True),
        (NO_DENSE, False, False),
        (NO_DENSE, True, True),  # IPv6 groups are still dense
        (NO_DENSE | {"broadcast": {"ports": [9999]}}, False, True),
    ],
)
def test_only_dense_groups_and_broadcasts_wait_for_a_blac(config, ipv6, waits, monkeypatch):
    net = network(config, ipv6=ipv6)
    assert not reasons(net)

    monkeypatch.setattr("lsrd.services.blac.service.Blac.address", None)

    assert reasons(net) == [f"{router} has no BLAC" for router in net.routers] * waits


def test_an_older_daemon_without_the_readiness_table_needs_its_blac(monkeypatch):
    net = network(NO_DENSE)
    show = net.show
    monkeypatch.setattr(net, "show", lambda node, what: show(node, what.replace("readiness", "?")))
    assert not reasons(net)

    monkeypatch.setattr("lsrd.services.blac.service.Blac.address", None)

    assert reasons(net) == [f"{router} has no BLAC" for router in net.routers]


@pytest.mark.live
def test_a_lab_that_waits_for_no_protocol_still_waits_for_its_interfaces():
    hosts = " ".join(f"r1-h{number}" for number in range(8))

    with Lab(Plan(from_sketch(hosts)), NO_DENSE | {"dataplane": "ebpf"}) as lab:
        lab.wait_ready()

        assert lab.ask("r1", "show", what="status")["interfaces"] == 8


def test_a_lab_waits_for_whatever_a_mode_says_that_it_lacks(monkeypatch):
    monkeypatch.setattr(SsmMode, "readiness", lambda _: {"map": None, "clock": "set"})
    assert reasons(network({})) == ["r1 has no map", "r2 has no map", "r3 has no map"]


def test_mldp_at_one_router_makes_the_lab_wait_for_ldp_at_all_of_them(monkeypatch):
    net = network({}, routers={"r1": {"groups": {"232.0.0.0/8": "mldp"}}})
    net.run_until(lambda: not reasons(net))
    show = net.show

    monkeypatch.setattr(net, "show", lambda node, what: [] if what == "ldp" else show(node, what))

    assert "r3 has no LDP session with r2" in reasons(net)


@pytest.mark.parametrize("one_way", [False, True])
def test_a_lab_is_ready_while_its_routes_lead_into_a_silent_link(one_way):
    config = {"groups": {"232.6.0.0/16": {"mode": "ssm", "protection": "hitless"}}}
    net = Network(from_sketch("r1-r2-r3 r1-r3"), config=config, convergence=3600)
    net.cut("r1", "r2", silent=True, one_way=one_way)
    net.run(40)
    silent = net.plan.topology.links_between("r1", "r2")
    running = {name: net.router(name).settings for name in net.routers}

    def reasons_with(blocked):
        readiness = Readiness(net.plan, Routing(net.plan, silent), running, blocked)
        return list(readiness.not_ready_reasons(net.show))

    assert reasons_with(blocked=())
    assert reasons_with(blocked=silent) == []
