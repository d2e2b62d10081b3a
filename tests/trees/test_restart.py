"""Tests restarts without loss: the kernel keeps forwarding, and a new daemon adopts its entries."""

import os
import signal
import subprocess
from dataclasses import replace

import pytest

from lsrd.dataplane import kernel_routes
from lsrd.dataplane.ebpf import layout
from lsrd.dataplane.ebpf.libbpf import maps_of
from lsrd.dataplane.ebpf.maps import shared_in
from lsrd.scenario.modes import group_range
from lsrd.topology.model import NodeKind
from lsrd.topology.plan import Plan
from lsrd.verify.trial import trial_of
from tests.command import LSRD, lsrd
from tests.frames import parts
from tests.needs import tool
from tests.stories import built

DENSE, SSM, EVERYONE = "239.1.1.1", "232.1.1.1", "255.255.255.255"
DENSE6, SSM6 = "ff05::1", "ff35::1"
IN_BAND, IN_BAND6, TWO_WAY = "239.8.8.8", "ff05::8", "239.9.9.9"
CONFIG = {"broadcast": {"ports": [9999]}}
SEEDS = range(int(os.environ.get("LSRD_RESTART_SEEDS", "8")))


def restart(net, router, changes=None):
    """Replace a simulated router's daemon at once, keeping its entries as the eBPF plane would."""
    for other in net.running():
        for neighbor in net.router(other).services.neighbors.lsrs:
            if neighbor.id == net.plan.router_ids[router]:
                neighbor.hello = replace(neighbor.hello, keeps_forwarding=True)
    stale_entries = list(net.router(router).host.table.installed_entries())
    if changes:
        net.reload(router, changes)
    net.kill(router)
    net.start(router, stale_entries)


def trees(net, router):
    rows = net.show(router, "trees")
    return {
        (row["group"], row["label"]): sorted(map(str, row["out"])) for row in rows if row["out"]
    }


def relearnt(net, router):
    def has_relearnt():
        net.run(0.1)  # relearning takes seconds, and asking costs more than simulating them
        return not net.show(router, "status")["relearning"]

    net.run_until(has_relearnt, within=30)


def assert_each_restart_keeps_the_trees(net):
    for router in net.routers:
        before = trees(net, router)
        restart(net, router)
        relearnt(net, router)
        assert trees(net, router) == before


@pytest.mark.parametrize("seed", SEEDS)
def test_on_any_network_a_restart_loses_nothing_and_ends_with_the_same_trees(virtual, seed):
    dense, ssm = (DENSE6, SSM6) if seed % 2 else (DENSE, SSM)
    # The edges are plain, because a customer's router passes no broadcast on.
    net = virtual(trial_of(seed, ["dense"], plain_edges=True).topology, CONFIG, ipv6=bool(seed % 2))
    source, *hosts = net.plan.nodes_of(NodeKind.HOST)
    members = [net.join(host, group) for host in hosts[1:] for group in (dense, EVERYONE)]
    members += [net.join(host, ssm, source=source) for host in hosts[:-1]]
    net.run(8)
    for group, rate in (dense, 20), (ssm, 20), (EVERYONE, 2):
        net.stream(source, group, rate=rate)
    net.run(2)

    assert_each_restart_keeps_the_trees(net)

    net.finish(*members)


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 2])
def test_on_any_network_multipoint_and_unicast_lsps_lose_nothing_in_a_restart(virtual, seed):
    topology = trial_of(seed, ["dense"]).topology
    source, *hosts = (name for name, node in topology.nodes.items() if node.kind is NodeKind.HOST)
    in_band, one_way, two_way = "ff05::1" if seed % 2 else "239.1.1.1", "239.2.2.2", "239.3.3.3"
    groups = {
        in_band: {"mode": "mldp", "root": "source"},
        two_way: {"mode": "mldp", "root": "10.255.0.1", "lsp-id": 2, "type": "mp2mp"},
    }
    edge = next(link for link in topology.links if source in (link.a.node, link.b.node))
    if root := Plan(topology).router_ids.get(edge.b.node):
        groups[one_way] = {"mode": "mldp", "root": str(root), "lsp-id": 1}
    setup = ["control-driven", "data-driven"][seed // 2 % 2]
    net = virtual(topology, {"groups": groups, "ldp": {"setup": setup}}, ipv6=bool(seed % 2))
    members = [net.join(host, group, source=source) for host in hosts for group in groups]
    net.run(8)
    for group in groups:
        net.stream(source, group, rate=20)
    unicast = net.stream(source, to=hosts[-1], rate=20)
    net.run(2)

    for router in net.routers:
        restart(net, router)
        relearnt(net, router)
        assert not [row for row in net.show(router, "mldp") if row["state"] != "up"]

    net.finish(*members, unicast.receiver)


def test_what_nobody_claims_is_swept_and_its_label_is_held_down(virtual):
    net = virtual("src-r1-r2-r3-h1 r2-h2")
    leavers = [net.listen("h1", DENSE), net.listen("h1", SSM, source="src")]
    stayer = net.listen("h2", DENSE)
    net.run(3)
    for group in DENSE, SSM:
        net.stream("src", group)
    net.flows_to(*leavers)
    stale_entries = list(net.router("r3").host.table.installed_entries())
    net.kill("r3")
    for member in leavers:
        net.leave(member)
    net.run(3)

    net.start("r3", stale_entries)
    assert len(trees(net, "r3")) == 2
    relearnt(net, "r3")
    net.run(1)

    assert not trees(net, "r3")
    assert not net.carried("r2", "r3")
    labels = net.router("r3").services.labels
    assert len(labels) == 1
    net.run_until(lambda: not len(labels), within=120)
    net.finish(stayer)


def test_a_tree_whose_route_has_moved_meanwhile_is_not_delivered_twice(virtual):
    net = virtual("src-r1 r1-r2-r4 r1-r3=2 r3-r4=2 r4-h1")
    members = [net.listen("h1", DENSE), net.listen("h1", SSM, source="src")]
    net.run(3)
    for group in DENSE, SSM:
        net.stream("src", group, rate=100)
    net.flows_to(*members)
    net.cut("r1", "r2")
    net.flows_to(*members)
    stale_entries = list(net.router("r4").host.table.installed_entries())
    net.kill("r4")
    net.repair("r1", "r2")

    net.start("r4", stale_entries)
    relearnt(net, "r4")

    net.flows_to(*members)
    assert [member.duplicates for member in members] == [0, 0]
    assert not net.carried("r3", "r4")


@pytest.mark.parametrize("router", ["r2", "r3"])
def test_a_lan_stays_with_its_router_whichever_of_its_two_restarts(virtual, router):
    net = virtual("src-r1 r1-r2 r1-r3 r2-lan r3-lan h1-lan", CONFIG)
    members = [net.listen("h1", DENSE), net.join("h1", EVERYONE)]
    net.run(3)
    for group in DENSE, EVERYONE:
        net.stream("src", group, rate=100)
    net.run(0.9985)  # so that a datagram reaches the router before any Hello can

    restart(net, router)
    net.run(3)

    net.finish(*members)


@pytest.mark.parametrize("group", [DENSE6, SSM6])
def test_a_boundary_in_the_next_daemons_config_holds_at_once(virtual, group):
    net = virtual("h1-r1-r2-h2", ipv6=True)
    ends = ("h1", "h2"), ("h2", "h1")
    members = [net.listen(host, group, source=source) for source, host in ends]
    for source, _ in ends:
        net.stream(source, group)
    net.flows_to(*members)

    restart(net, "r1", {"interfaces": {"eth1": {"role": "edge", "boundary": "site"}}})
    net.run(0.05)
    before = [member.tally.received for member in members]
    relearnt(net, "r1")
    net.run(1)

    assert [member.tally.received for member in members] == before


@pytest.mark.parametrize("group", [DENSE, SSM])
def test_no_label_leaves_by_an_interface_that_the_next_daemon_has_as_an_edge(virtual, group):
    net = virtual("src-r1-r2-h1")
    member = net.listen("h1", group, source="src")
    net.stream("src", group)
    net.flows_to(member)

    restart(net, "r1", {"interfaces": {"eth2": "edge"}})

    assert not [frame for _, frame in net.carried("r1", "r2") if parts(frame)[0]]


def test_a_group_gets_the_mode_that_the_next_daemons_give_it(virtual):
    net = virtual("src-r1-r2-r3-h1")
    member = net.listen("h1", DENSE, source="src")
    net.stream("src", DENSE)
    net.flows_to(member)

    for router in net.routers:
        restart(net, router, {"groups": {DENSE: "ssm"}})

    assert net.flows_to(member) < 2
    assert {row["owner"] for r in net.routers for row in net.show(r, "trees")} == {"ssm"}
    assert not member.duplicates


@pytest.mark.parametrize("group", [DENSE6, SSM6])
def test_an_edge_without_an_ipv6_address_asks_again_for_its_members(virtual, group):
    net = virtual("src-r1-r2-lan h1-lan", ipv6=True)
    port = net.ports["r2"]["eth2"]
    port.attachment = replace(port.attachment, ipv6=())
    member = net.listen("h1", group, source="src")
    net.run(2)
    net.stream("src", group)
    net.flows_to(member)

    restart(net, "r2")
    relearnt(net, "r2")
    net.flows_to(member)
    assert not member.tally.lost

    net.cut("r2", "lan")
    net.repair("r2", "lan")
    net.flows_to(member)


def test_the_sweep_waits_for_igmpv1s_hosts(virtual):
    net = virtual("src-r1-h1", {"igmp": {"version": 1, "response-interval": "1s"}})
    members = [net.listen("h1", f"239.1.1.{number}") for number in range(1, 9)]
    for member in members:
        net.stream("src", member.group, rate=2)
    net.run(2)

    restart(net, "r1")
    relearnt(net, "r1")
    net.run(1)

    net.finish(*members)


@pytest.mark.parametrize("mode", ["erm", "erm-dense", "erm2"])
def test_a_mode_that_adopts_nothing_builds_its_tree_anew_and_doubles_nothing(virtual, mode):
    groups = {DENSE: group_range(mode, lambda: "10.255.0.1")}
    net = virtual("src-r1-r2-r3-h1", {"groups": groups})
    member = net.listen("h1", DENSE, source="src")
    stream = net.stream("src", DENSE)
    net.flows_to(member)

    for router in net.routers:
        restart(net, router)
        net.run(0.1)
        net.flows_to(member)

    assert member.longest_gap(stream) < 3
    assert not member.duplicates


@pytest.fixture(scope="module")
def running():
    """Yield a lab with a cycle, two egresses, a shaped transit, and an ingress that is the BLAC."""
    config = CONFIG | {"igmp": {"response-interval": "500ms"}, "neighbors": {"hold-time": "3s"}}
    shaped = {"r2": {"interfaces": {"eth2": {"role": "core", "capacity": "1Gbit/s"}}}}
    with built("ebpf", "src-r1-r2-r3-h1 r2-r4-h2 r3-r4", config, shaped, ipv6=True) as net:
        yield net


@pytest.fixture
def net(running):
    running.lab.start_daemons()
    running.lab.wait_ready()
    yield running
    for stream in running.streams:
        stream.stop()
    for member in running.members:
        running.leave(member)


def inside(net, router, *words, **how):
    with net.lab.inside(router):
        return lsrd(*words, **how)


def attached(net, router):
    with net.lab.inside(router):
        lines = "filter show dev eth1 ingress", "qdisc"
        return "".join(
            subprocess.check_output([tool("tc"), *each.split()], text=True) for each in lines
        )


@pytest.mark.live
def test_no_datagram_is_lost_or_doubled_while_each_daemon_is_killed_and_started(net):
    hosts = "h1", "h2"
    members = [net.listen(host, group) for host in hosts for group in (DENSE, DENSE6)]
    members += [net.listen(host, group, source="src") for host in hosts for group in (SSM, SSM6)]
    members += [net.join("h1", EVERYONE)]
    net.run_until(lambda: len(net.show("r1", "lsg")) == 2 and len(net.show("r2", "lib")) == 4)
    for group in DENSE, SSM, DENSE6, SSM6, EVERYONE:
        net.stream("src", group, rate=200)
    net.flows_to(*members)
    labels = {router: trees(net, router).keys() for router in net.routers}

    for router in "r1", "r2", "r3":
        net.kill(router)
        net.flows_to(*members)
        net.start(router)
        net.lab.wait_ready()
    inside(net, "r4", "stop", "--keep-forwarding")
    net.run_until(lambda: not net.lab.pid("r4"))
    net.flows_to(*members)
    net.start("r4")
    for router in net.routers:
        relearnt(net, router)
        assert net.said(router, "removed 0 that nobody claimed")
    net.flows_to(*members)

    assert {router: trees(net, router).keys() for router in net.routers} == labels
    net.finish(*members)


@pytest.fixture
def with_lsps():
    groups = {
        **{group: {"mode": "mldp", "root": "10.255.0.1"} for group in (IN_BAND, IN_BAND6)},
        TWO_WAY: {"mode": "mldp", "root": "10.255.0.2", "lsp-id": 9, "type": "mp2mp"},
    }
    config = {"groups": groups, "igmp": {"response-interval": "500ms"}}
    config["mld"] = config["igmp"]
    with built("ebpf", "src-r1-r2-r3-h1 r2-r4-h2", config, ipv6=True) as net:
        yield net


@pytest.mark.live
def test_lsps_lose_nothing_while_each_daemon_is_killed_and_while_two_are_frozen(with_lsps):
    net = with_lsps
    groups = IN_BAND, IN_BAND6, TWO_WAY, "239.1.1.7", "232.1.1.7"
    members = [net.listen(host, group, source="src") for host in ("h1", "h2") for group in groups]
    for router in "r3", "r4":
        net.run_until(lambda r=router: [row["state"] for row in net.show(r, "mldp")] == ["up"] * 3)
    net.settle()
    for group in groups:
        net.stream("src", group, rate=100)
    unicast = net.stream("src", to="h1", rate=100)
    net.flows_to(*members)

    for router in "r1", "r2", "r3":
        net.kill(router)
        net.flows_to(*members)
        net.start(router)
        relearnt(net, router)
    for router in "r1", "r3":
        net.lab.signal_daemon(router, signal.SIGSTOP)
    try:
        ten_seconds_on = unicast.sent + 1000
        net.run_until(lambda: unicast.sent >= ten_seconds_on, within=30)
    finally:
        for router in "r1", "r3":
            net.lab.signal_daemon(router, signal.SIGCONT)
    net.lab.wait_ready()
    net.flows_to(*members)

    net.finish(*members, unicast.receiver)


@pytest.mark.live
def test_cleanup_removes_what_is_left_and_never_a_running_daemons(net):
    assert "already runs" in inside(net, "r2", "cleanup", status=1).stderr
    net.kill("r2")
    assert "lsrd" in attached(net, "r2")

    assert "removed" in inside(net, "r2", "cleanup").stdout

    assert not {"clsact", "htb"} & set(attached(net, "r2").split())
    assert "no daemon has left" in inside(net, "r2", "cleanup").stdout


@pytest.mark.live
def test_cleanup_names_the_capability_that_it_lacks(net):
    net.stop("r4")
    with net.lab.inside("r4"):  # as the raw plane leaves one, if it has LSPs
        rule = (
            f"rule add iif eth1 table {kernel_routes.TABLE} priority {kernel_routes.RULE_PRIORITY}"
        )
        subprocess.check_call([tool("ip"), *rule.split()])
    weak = [tool("setpriv"), "--bounding-set", "-net_admin", LSRD]

    assert "needs CAP_NET_ADMIN" in inside(net, "r4", "cleanup", status=1, program=weak).stderr
    assert "removed" in inside(net, "r4", "cleanup").stdout


@pytest.mark.live
def test_a_table_of_another_layout_is_replaced(net):
    member = net.listen("h1", "239.2.2.2")
    net.stream("src", "239.2.2.2", rate=100)
    net.flows_to(member)
    net.kill("r3")
    with maps_of(int(attached(net, "r3").partition("lsrd:")[2].split()[0])) as maps:
        shared_in(maps["shared"]).version = layout.VERSION + 1

    net.start("r3")
    net.lab.wait_ready()

    net.flows_to(member)
    assert net.said("r3", "another version of lsrd laid it out")
    assert attached(net, "r3").count("lsrd:") == 1
    assert member.duplicates == 0


def test_two_lsps_of_one_stream_each_get_their_own_label_back(virtual):
    """The two LSPs' leaves name the root by different addresses."""
    by_id, by_source = (
        {"groups": {IN_BAND: {"mode": "mldp", "root": root}}} for root in ("10.255.0.1", "source")
    )
    for hosts in ("h1", "h2"), ("h2", "h1"):
        net = virtual("src-r1-r2-r3 r3-r4-h1 r3-r5-h2", by_id, routers={"r5": by_source})
        members = []
        for host in hosts:
            members.append(net.join(host, IN_BAND, source="src"))
            net.run(2)
        net.stream("src", IN_BAND, rate=10)

        restart(net, "r3")
        relearnt(net, "r3")

        net.finish(*members)


@pytest.mark.parametrize("kind", ["p2mp", "mp2mp"])
def test_a_static_lsp_whose_branch_returns_with_a_new_label_is_not_kept_waiting(virtual, kind):
    lsp = {"mode": "mldp", "root": "10.255.0.1", "lsp-id": 1, "type": kind}
    config = {"groups": {TWO_WAY: lsp}, "igmp": {"response-interval": "2s"}}
    net = virtual("src-r1-r2-r3-h1", config)
    member = net.listen("h1", TWO_WAY)
    net.stream("src", TWO_WAY, rate=50)
    net.flows_to(member)
    [before] = net.show("r3", "mldp")

    restart(net, "r2")
    net.kill("r3")  # it forgets its labels, as other makers' routers do when a session ends
    net.start("r3")

    assert net.flows_to(member) < 2.5
    assert net.show("r3", "mldp")[0]["in_label"] != before["in_label"]
    relearnt(net, "r2")
    assert not member.duplicates


def test_a_two_way_lsp_whose_route_moves_during_a_restart_doubles_nothing(virtual):
    lsp = {"mode": "mldp", "root": "10.255.0.1", "lsp-id": 1, "type": "mp2mp"}
    net = virtual("src-r1 r1-r2-r4 r1-r3-r6-r4 r4-r5-h1", {"groups": {TWO_WAY: lsp}})
    net.cut("r2", "r4")
    member = net.listen("h1", TWO_WAY)
    net.run(2)
    net.stream("src", TWO_WAY, rate=10)
    net.flows_to(member)

    restart(net, "r4")
    net.repair("r2", "r4")
    net.run(3)

    assert net.flows_to(member) < 1
    assert not member.duplicates
