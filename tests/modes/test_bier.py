"""Tests mode `bier`: its ids and labels, its Joins, and that the core knows of no group."""

from collections import Counter
from dataclasses import replace
from io import BytesIO
from ipaddress import ip_network
from random import Random

import pytest

from lsrd.core.host import Routes
from lsrd.errors import BadInput
from lsrd.forwarding import bier
from lsrd.forwarding.table import ForwardingTable
from lsrd.modes.bier import domain
from lsrd.modes.bier.messages import BierJoinPrune
from lsrd.services.linkstate.messages import Attribute, AttributeType
from lsrd.services.linkstate.service import LinkState
from lsrd.sim import from_sketch, simulate
from lsrd.sim.underlay import VirtualRoutes
from lsrd.topology.model import NodeKind, StaticRoute
from lsrd.topology.plan import Plan
from lsrd.topology.routing import Routing
from lsrd.verify.check import TrialRun
from lsrd.verify.trial import trial_of
from tests.codecs.test_bier import captured, is_join_prune
from tests.frames import parts
from tests.stories import Virtual, built, shipped
from tests.trees.test_restart import assert_each_restart_keeps_the_trees

GROUP, NAMED, GROUP6 = "239.8.1.1", "239.8.1.2", "ff0e:8::1"
RANGES = {"groups": {"239.8.0.0/16": "bier", "ff0e:8::/32": "bier"}}
QUICK_RESTART = {"igmp": {"response-interval": "1s"}, "mld": {"response-interval": "1s"}}
FORK = "src-r1-r2-r3-h1 r2-r4-h2 r2-r5-h3"
SQUARE = "src-r1 r1-r2-r4 r1-r3-r4 r4-r5-h1 r4-r6-h2"


def with_keys(**keys):
    return {"bier": {key.replace("_", "-"): value for key, value in keys.items()}}


def bits_of(frame):
    return bier.positions(bier.parse(frame, 18).bits)


def group_entries(net, router):
    return [row for row in net.show(router, "trees") if row["group"]]


def ingress_has(net, router, joins):
    rows = net.show(router, "bier-joins")
    return sum(len(row["bfr_ids"]) for row in rows if row["direction"] == "received") == joins


def test_each_datagram_arrives_once_from_the_first_and_a_cut_is_repaired(network):
    ids = {"r1": 3, "r5": 70, "r6": 200}
    routers = {name: RANGES | with_keys(id=n, bit_string_length=64) for name, n in ids.items()}
    net = network(SQUARE, routers=routers, ipv6=True)
    members = [
        net.listen(host, group, source="src" if group == NAMED else None)
        for host in ("h1", "h2")
        for group in (GROUP, NAMED, GROUP6)
    ]
    net.run_until(lambda: ingress_has(net, "r1", 6))

    streams = [net.stream("src", each, count=5, size=1400) for each in (GROUP, NAMED, GROUP6)]
    net.run_until(lambda: not any(each.running for each in streams))
    net.finish(*members)

    assert not any(group_entries(net, router) for router in ("r2", "r3", "r4"))
    rows = [(row["bfr_id"], row["set"], row["bit"]) for row in net.show("r4", "bift")]
    assert rows == [(3, 0, 3), (70, 1, 6), (200, 3, 8)]
    assert not any(net.said(router, "MTU") for router in net.routers)
    net.stream("src", GROUP)
    net.cut("r1", "r2")
    net.flows_to(members[0], members[3])


@pytest.mark.parametrize("length", bier.LENGTHS)
def test_a_link_carries_one_copy_for_each_set_and_full_sized_packets_whole(virtual, length):
    ids = {"r3": 1, "r4": length, "r5": length + 1}
    routers = {name: with_keys(id=bfr_id) for name, bfr_id in ids.items()}
    net = virtual(FORK, RANGES | with_keys(bit_string_length=length), routers)
    members = [net.listen(host, GROUP) for host in ("h1", "h2", "h3")]

    with net.watching("r1", "r2") as frames:
        net.stream("src", GROUP, count=1, size=1472)
        net.run(1)

    assert [bits_of(frame) for _, frame in frames] == [[1, length], [1]]
    assert {len(frame) for _, frame in frames} == {1514 + bier.overhead(length)}
    assert net.show("r1", "config")["bier"]["id"] == 2
    net.finish(*members)


def test_copies_that_could_part_on_equal_paths_stay_together(virtual):
    net = virtual(SQUARE, RANGES)
    members = [net.listen(host, GROUP) for host in ("h1", "h2")]

    with net.watching() as frames:
        net.stream("src", GROUP, count=1)
        net.run(1)

    senders = Counter(node for node, frame in frames if parts(frame)[0])
    assert senders == {"r1": 1, "r2": 1, "r4": 2}
    net.finish(*members)


def test_a_route_change_touches_no_group_and_sends_no_join(virtual):
    net = virtual(SQUARE, RANGES | with_keys(join_interval="1h"))
    members = [net.listen("h1", GROUP), net.listen("h1", NAMED, source="src")]
    for group in GROUP, NAMED:
        net.stream("src", group)
    net.run(2)
    written, heard = [], net.overhear()
    for router in net.routers:
        net.router(router).host.table.subscribe(written.append)

    net.cut("r1", "r2")
    net.flows_to(*members)

    assert written
    assert all(entry.bift for entry in written)
    assert not any(isinstance(frame.message, BierJoinPrune) for *_, frame in heard)


def test_a_named_source_is_asked_of_its_own_router_and_a_leave_prunes_it(virtual):
    net = virtual(FORK, RANGES)
    named, unnamed = net.listen("h1", NAMED, source="src"), net.listen("h1", GROUP)
    net.run(0.1)

    received = {
        router: [row["group"] for row in net.show(router, "bier-joins")] for router in ("r1", "r4")
    }
    assert received == {"r1": [NAMED, GROUP], "r4": [GROUP]}
    net.stream("h2", NAMED)
    net.stream("src", GROUP)
    net.flows_to(unnamed)
    assert not net.carried("r2", "r4")
    for member in named, unnamed:
        net.leave(member)
    net.run(3)
    assert net.said("r3", f"joining (*, {GROUP}) at every ingress")
    assert net.said("r3", f"pruning ({net.address_of('src')}, {NAMED}) at 10.255.0.1")
    assert not net.carried("r1", "r2")


def test_a_lan_gets_only_the_sources_that_it_wants(virtual):
    net = virtual("src-r1-r2 r1-other r2-h1 r2-h2", RANGES)
    members = [net.listen("h1", GROUP, source="src"), net.listen("h2", GROUP)]
    net.stream("src", GROUP)
    net.stream("other", GROUP)
    net.flows_to(*members)

    sources = {frame[26:30] for _, frame in net.carried("r2", "h1")}
    assert sources == {net.address_of("src").packed}
    net.finish(*members)


def test_a_restarted_ingress_gets_its_joins_at_once(virtual):
    net = virtual(FORK, RANGES | with_keys(join_interval="1h"))
    member = net.listen("h1", NAMED, source="src")
    net.stream("src", NAMED)
    net.run(3)

    net.kill("r1")
    net.start("r1")

    assert net.flows_to(member) < 1


@pytest.mark.parametrize("seed", range(2))
def test_on_any_network_a_restart_loses_nothing_and_keeps_the_labels(virtual, seed):
    topology = trial_of(seed, ["bier"], plain_edges=True).topology
    source, *hosts = (name for name, node in topology.nodes.items() if node.kind is NodeKind.HOST)
    lsrs = (name for name, node in topology.nodes.items() if node.kind is NodeKind.LSR)
    routers = {name: with_keys(id=1 + 150 * n) for n, name in enumerate(lsrs)}
    net = virtual(topology, RANGES | with_keys(bit_string_length=64), routers, ipv6=True)
    members = [net.join(host, GROUP6) for host in hosts[1:]]
    members += [net.join(host, NAMED, source=source) for host in hosts[:-1]]
    net.run(8)
    for group in GROUP6, NAMED:
        net.stream(source, group, rate=10)
    net.run(2)

    assert_each_restart_keeps_the_trees(net)

    net.finish(*members)


def test_the_length_can_change_one_router_at_a_time(virtual):
    net = virtual(FORK, RANGES)
    member = net.listen("h1", GROUP)
    net.stream("src", GROUP)
    net.run(1)

    for router in "r3", "r1", "r4", "r5":
        net.reload(router, with_keys(bit_string_length=64))
        net.run(3)

    assert {row["length"] for row in net.show("r2", "bift")} == {64}
    assert bier.parse(net.carried("r2", "r3")[0][1], 18).length == 64
    net.finish(member)


def test_a_reload_starts_and_ends_the_mode_and_warns_of_the_mtu(virtual):
    net = virtual(FORK)
    member = net.listen("h1", GROUP)
    for router in "r1", "r3":
        net.reload(router, RANGES)
    net.stream("src", GROUP)
    assert net.flows_to(member) < 1
    assert net.said("r2", "eth1 has MTU 1512, so 1500-byte packets with a BIER header")
    assert net.said("r2", "set it to 1544 or more")

    for router in "r1", "r3":
        net.reload(router, {"groups": {"239.8.0.0/16": None, "ff0e:8::/32": None}})
    net.run(10)

    for router in net.routers:
        assert not [row for row in net.show(router, "trees") if row["owner"] == "bier"]
        assert not net.show(router, "bift")
    net.flows_to(member)


def test_two_routers_with_one_id_get_nothing_until_one_is_gone(virtual):
    net = virtual(FORK, RANGES, {"r3": with_keys(id=7), "r4": with_keys(id=7)})
    first, second, other = (net.listen(host, GROUP) for host in ("h1", "h2", "h3"))
    net.stream("src", GROUP)
    net.flows_to(other)

    warning = "10.255.0.3 and 10.255.0.4 have the same BFR-id, 7, so none of them can use BIER"
    assert all(net.said(router, warning) for router in net.routers)
    assert net.show("r2", "bift")[-1]["problem"] == "10.255.0.3 and 10.255.0.4 have the same id"
    assert first.delivered == second.delivered == 0

    net.power_off("r3")
    assert net.flows_to(second) < 1


def test_a_reload_cannot_take_the_id_of_another_router(virtual):
    net = virtual(FORK, RANGES, {"r3": with_keys(id=7)})
    member = net.listen("h1", GROUP)
    net.stream("src", GROUP)

    net.reload("r4", with_keys(id=7))
    net.run(2)

    assert net.said("r4", "have the same BFR-id, 7, so this router cannot use BIER")
    net.finish(member)


@pytest.mark.live
def test_a_restart_on_ebpf_loses_nothing():
    with built("ebpf", "src-r1-r2-r3-h1", RANGES | QUICK_RESTART) as net:
        members = [net.listen("h1", GROUP), net.listen("h1", NAMED, source="src")]
        net.run_until(lambda: ingress_has(net, "r1", 2))
        for group in GROUP, NAMED:
            net.stream("src", group, rate=200)
        net.flows_to(*members)

        for router in net.routers:
            net.kill(router)
            net.start(router)
            net.run_until(lambda a=router: net.said(a, "adopted"))
        for router in net.routers:
            net.run_until(lambda a=router: net.said(a, "removed 0 that nobody claimed"), 30)

        net.flows_to(*members)
        net.finish(*members)


def test_a_router_without_an_id_says_so(virtual):
    net = virtual(FORK, RANGES)
    net.router("r3").settings.section_named("bier").id = None  # a lab would derive one
    net.router("r3").protocols["bier"].on_reload()
    net.listen("h1", GROUP)

    assert net.said("r3", f"cannot send or receive (*, {GROUP}) by BIER, since it has no bier.id")


def test_a_join_from_an_unknown_id_draws_a_warning_and_its_bit_is_counted(virtual):
    net = virtual(FORK, RANGES)
    heard = net.overhear()
    net.listen("h1", NAMED, source="src")
    net.run(0.1)
    frame = next(f for _, to, f in heard if to == "r1" and isinstance(f.message, BierJoinPrune))

    net.router("r1").on_message("eth2", frame.source, replace(frame.message, bfir_id=99))
    net.stream("src", NAMED, count=4)
    net.run(6)

    assert net.said("r1", "Joins come from the unknown BFR-id 99")
    assert net.drops("r1")["unknown-bfr-id"] == 4 + 1


def test_a_next_hop_without_bier_is_named(virtual, monkeypatch):
    net = virtual("src-r1-r2-r3-h1 r1-r4=5 r4-r3=5")
    monkeypatch.setattr(net.router("r2").get(LinkState), "on_message", lambda *_: None)
    for router in "r1", "r3":
        net.reload(router, RANGES)
    net.run(11)

    problem = "the next hop toward 10.255.0.3 has no BIER labels"
    assert net.said("r1", f"BIER cannot reach the BFR-id 2: {problem}")
    assert all(row["has"] for row in net.show("r1", "readiness"))


def test_an_advertisement_with_a_bad_length_is_refused(virtual):
    net = virtual(FORK, RANGES)
    wrong = Attribute(AttributeType.BFR_ID, bytes.fromhex("0009 0064"))
    net.router("r5").services.link_state.advertise([wrong])
    net.run(1)

    assert net.said("r1", "10.255.0.5 advertises a BIER id, bit string length or label that is not")
    assert [row["bfr_id"] for row in net.show("r1", "bift")] == [1, 2, 3]


def test_joins_and_entries_past_their_limits_are_refused(virtual):
    net = virtual(FORK, RANGES, {"r1": with_keys(max_joins=8), "r3": with_keys(max_trees=30)})
    for number in range(1, 31):
        net.join("h1", f"239.8.2.{number}")
    net.run(1)

    assert ingress_has(net, "r1", 7)
    assert len(group_entries(net, "r3")) == 20
    assert net.said("r1", "raise bier.max-joins")
    assert net.said("r3", "raise bier.max-trees")


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        (with_keys(bit_string_length=100), "a bit string has 64, 128, 256, 512 or 1024 bits"),
        (with_keys(id=0), "bier.id"),
        (with_keys(id=4097, bit_string_length=64), "64 sets of 64 bits end at 4096"),
        (with_keys(id=5, routers={"10.9.9.9": {"id": 5}}), "cannot both have the id 5"),
    ],
)
def test_a_bad_config_is_refused(virtual, keys, error):
    with pytest.raises(BadInput, match=error):
        virtual("h1-r1", RANGES | keys)


def test_a_site_with_two_links_is_asked_on_only_one(virtual):
    net = virtual("src-pim1 pim1-r1 pim1-r2 r1-r3 r2-r3 r3-h1", {"groups": {"232.0.0.0/8": "bier"}})
    member = net.listen("h1", "232.1.1.1", source="src")
    net.run(6)
    net.stream("src", "232.1.1.1")
    net.flows_to(member)

    assert not net.carried("pim1", "r1")
    net.finish(member)
    net.stream("src", "232.1.1.1")
    net.power_off("r2")
    net.flows_to(member)


@pytest.mark.parametrize("asking", ["h1", "h2"])
def test_a_member_at_either_link_of_a_site_without_an_rp_doubles_nothing(virtual, asking):
    sketch = "src-pim1 pim1-r1-h1 pim1-r2-h2 r1-r3 r2-r3 r3-h3 r3-r4-h4"
    net = virtual(sketch, RANGES | {"pim": {"rp": []}})
    net.run(6)
    members = [net.listen(host, GROUP, source="src") for host in (asking, "h3")]
    members.append(net.listen("h4", GROUP))
    net.run(1)
    net.stream("src", GROUP)
    net.flows_to(*members)

    assert not net.carried("pim1", "r1")
    net.finish(*members)


def test_a_trace_finds_the_dr_among_a_sources_routers(virtual):
    for dr in "r1", "r2":
        routers = {dr: {"neighbors": {"priority": 200}}}
        net = virtual("src-lan1 lan1-r1 lan1-r2 r1-r2 r1-r3 r2-r3 r3-h1", RANGES, routers)
        net.listen("h1", GROUP)
        net.stream("src", GROUP)

        trace = net.trace("r3", "src", GROUP)

        assert (trace["arrives"], trace["findings"]) == (True, [])
        assert trace["hops"][-1]["router"] == str(net.plan.router_ids[dr])


def test_the_shipped_lab_has_the_bift_of_the_rfc_and_encodes_its_joins():
    net = Virtual(shipped("bier"), capture=BytesIO())
    members = [net.listen(host, GROUP) for host in ("hd", "he", "hf")]
    net.stream("src", GROUP, count=3)
    net.run(1)

    masks = [(row["bfr_id"], row["mask"], row["interface"]) for row in net.show("b", "bift")]
    assert masks == [(1, "0x3", "eth2"), (2, "0x3", "eth2"), (3, "0x4", "eth3"), (4, "0x8", "eth1")]
    net.finish(*members)


@pytest.mark.parametrize(("sets", "ids"), [("one-set", (1, 2, 11)), ("multi-set", (513, 256, 300))])
def test_between_two_freertrs_it_forwards_as_the_third_did(public_data, sets, ids):
    before, after = (captured(public_data, f"{sets}-{link}") for link in ("ingress", "egress"))
    before, after = ([a for a in frames if not is_join_prune(a)] for frames in (before, after))
    net = Virtual(from_sketch("r1-r2-r3 r2-h1"))
    index = bier.position(ids[2], 256)[0]
    ours = max(parts(frame)[0][0][0] for frame in before) - index
    theirs = {"label": parts(after[0])[0][0][0] - index}
    neighbors = {str(net.plan.interfaces["r3"]["eth1"].address): theirs}
    routers = {"10.255.0.3": {"id": ids[2]}}
    net.reload(
        "r2", RANGES | with_keys(id=ids[1], label=ours, neighbors=neighbors, routers=routers)
    )
    net.run(1)
    port = net.ports["r2"]["eth1"]

    with net.watching("r2", "r3") as sent:
        for frame in before:
            port.receive(port, port.attachment.mac + frame[6:])

    assert [frame[12:] for _, frame in sent] == [frame[12:] for frame in after]


def test_it_serves_freertrs_joins_and_its_prune(public_data):
    frames = list(filter(is_join_prune, captured(public_data, "one-set-egress")))
    net = Virtual(from_sketch("h1-r1-r2"))
    keys = with_keys(id=1, label=parts(frames[0])[0][0][0], routers={"10.255.0.2": {"id": 11}})
    net.reload("r1", {"groups": {"232.0.0.0/8": "bier"}} | keys)
    port, joined = net.ports["r1"]["eth2"], []

    for frame in frames:
        port.receive(port, port.attachment.mac + frame[6:])
        joined.append({row["group"]: row["bfr_ids"] for row in net.show("r1", "bier-joins")})

    assert joined == [{"232.1.1.1": [11]}, {"232.1.1.1": [11]}, {}]


def test_the_metrics_count_ids_and_joins(virtual):
    net = virtual(FORK, RANGES)
    net.listen("h1", GROUP)
    net.cut("r2", "r5")
    net.run(1)

    routers, joins = net.router("r1").protocols["bier"].metrics()

    assert Counter(row["state"] for row in routers.rows()) == {"reachable": 3, "unreachable": 1}
    assert {row["direction"]: joins.value(row) for row in joins.rows()} == {
        "sent": 0,
        "received": 1,
    }


def test_verify_sees_a_second_copy_for_one_set(monkeypatch):
    put = ForwardingTable.put

    def put_a_branch_for_each_bit(table, entry, tunnels=()):
        bits = ((a, 1 << n - 1) for a in entry.branches for n in bier.positions(a.bits))
        apart = tuple(branch._replace(bits=bit) for branch, bit in bits)
        return put(table, replace(entry, branches=apart) if entry.bift else entry, tunnels)

    monkeypatch.setattr(ForwardingTable, "put", put_a_branch_for_each_bit)
    one_set = with_keys(bit_string_length=1024)
    runs = (TrialRun(trial_of(seed, ["bier"]), seed, one_set) for seed in range(10))

    assert any("times under label" in text for run in runs for text in run.violations())


@pytest.mark.parametrize("seed", range(12))
def test_one_search_gives_the_next_hops_that_a_look_up_of_each_router_gives(seed):
    random, topology = Random(seed), trial_of(seed, ["bier"]).topology
    ids = Plan(topology).router_ids
    name, hidden = random.sample(sorted(ids), 2)
    static = StaticRoute(ip_network(ids[hidden]), None, "eth1", "a test")
    nodes = topology.nodes | {name: replace(topology.nodes[name], routes=(static,))}
    plan = Plan(replace(topology, nodes=nodes))
    routing = Routing(plan, random.sample(plan.topology.links, seed % 3))

    for node in plan.nodes:
        found = {key: hops for hops, keys in routing.next_hops_to_many(node, ids) for key in keys}
        assert found == {key: routing.next_hops(node, address) for key, address in ids.items()}


def test_a_simulation_has_the_same_results_if_its_routers_share_no_work(monkeypatch):
    events = [
        {"join": ["r3-host", "r9-host"]},
        {"at": 0.2, "stream": "r1-host", "count": 20, "rate": 20},
        {"at": 0.5, "power-off": "r5"},
        {"at": 0.8, "power-on": "r5"},
        {"at": 1.2, "show": "bift"},
    ]

    def result():
        return simulate("random:12", {"duration": 1.5, "events": events}, mode="bier")

    shared = result()
    monkeypatch.setattr(VirtualRoutes, "lookup_many", Routes.lookup_many)
    monkeypatch.setattr(domain, "read_directory", domain.read_directory.__wrapped__)

    assert shared["delivered"]
    assert result() == shared


def test_records_that_never_stop_changing_are_still_read(virtual, monkeypatch):
    net = virtual(FORK, RANGES)
    monkeypatch.setattr(domain, "_QUIET_TIME", 60)
    net.reload("r3", with_keys(id=9))
    net.run(1)

    assert net.show("r1", "bift")[-1]["bfr_id"] == 9


def test_a_router_that_is_heard_again_on_a_sources_lan_is_no_rival():
    """In this trial, link state changes while an upstream LAN's DR has lost a neighbour there."""
    assert not list(TrialRun(trial_of(1784, ["bier"]), 1784, {}).violations())
