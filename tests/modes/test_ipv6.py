"""Tests IPv6 in virtual time: the behaviour common to all modes, and what only IPv6 has."""

import io
from dataclasses import replace
from itertools import count

import pytest

from lsrd.errors import BadInput
from lsrd.scenario.modes import group_range
from lsrd.services.membership.messages import MldQuery
from lsrd.services.pim.messages import JoinPrune
from lsrd.sim import from_sketch, simulate
from lsrd.verify.check import TrialRun
from lsrd.verify.trial import trial_of
from tests.modes import test_modes
from tests.modes.test_plain_pim import Plain
from tests.modes.test_ssm import toward
from tests.stories import Virtual, shipped

RANGES = {
    "shared": "ff0e:1",
    "cbt": "ff0e:2",
    "erm": "ff0e:3",
    "erm-dense": "ff0e:4",
    "erm2": "ff0e:5",
    "dense": "ff0e:6",
    "bier": "ff0e:8",
    "ssm": "ff3e",
    "mldp": "ff3e:9",
}
MODES = *RANGES, "mldp"
DENSE, SSM = "ff0e::1", "ff3e::1"
NUMBERS = count(1)


@pytest.fixture(scope="module")
def lab():
    """A network that writes a capture, so that every message goes through its codec."""
    return Virtual(shipped("modes"), convergence=0, ipv6=True, capture=io.BytesIO())


@pytest.fixture
def groups(lab):
    number = next(NUMBERS)
    yield {mode: f"{start}::{number:x}" for mode, start in RANGES.items()}
    for stream in lab.streams:
        stream.stop()


patient_sources = test_modes.patient_sources
test_members_that_wait_get_every_datagram_once_and_in_order = (
    test_modes.test_members_that_wait_for_a_source_get_every_datagram_once_and_in_order
)
test_a_late_member_is_served_and_the_last_leave_brings_quiet = (
    test_modes.test_a_late_member_is_served_within_a_second_and_the_last_leave_brings_quiet
)
test_streams_return_after_a_cut = test_modes.test_streams_return_after_a_cut_and_after_its_repair
test_a_sender_gets_nothing_back = test_modes.test_a_host_that_sends_and_listens_gets_nothing_back


def test_a_trace_in_each_mode_ends_at_the_source(lab, groups):
    members = test_modes.listen(lab, "h2", groups)
    test_modes.send(lab, groups, rate=20)
    lab.flows_to(*members.values())

    traces = [lab.begin_trace("r5", "src", group, 0.2) for group in groups.values()]

    for trace in map(lab.outcome, traces):
        assert (trace["source"], trace["arrives"], trace["findings"]) == ("fd00:1::2", True, [])


def in_mode(mode, centre="10.255.0.2", **more):
    groups = group_range(mode, lambda: centre) | more
    return {"groups": {"ff00::/8": groups, "ff3x::/32": groups}}


@pytest.mark.parametrize("mode", MODES)
def test_a_datagram_that_its_sender_fragments_arrives_whole(virtual, mode):
    net = virtual("src-r1-r2-r3-h1", in_mode(mode), ipv6=True)
    member = net.listen("h1", DENSE, source="src")
    net.run(0.5)

    stream = net.stream("src", DENSE, size=4001, count=3)
    net.run_until(lambda: not stream.running)

    net.finish(member)


@pytest.mark.parametrize(
    "keys",
    [{}, {"root": "source"}, {"root": "fd00:1::1"}, {"root": "10.255.0.1", "lsp-id": 7}],
    ids=["derived root", "the source as root", "IPv6 root", "static LSP"],
)
def test_mldp_delivers_every_datagram_once_across_a_core_lan(keys):
    topology = from_sketch("src-r1 r1-lancore r2-lancore r3-lancore r2-h1 r3-r4-h2")
    net = Virtual(topology, config=in_mode("mldp", **keys), ipv6=True, capture=io.BytesIO())
    members = [net.listen(host, SSM, source="src") for host in ("h1", "h2")]
    net.run(1)

    stream = net.stream("src", SSM, count=20, rate=100)
    net.run_until(lambda: not stream.running)

    net.finish(*members)


def test_the_baseline_without_labels_wraps_ipv6_in_ipv4(virtual):
    net = virtual("src-r1-r2-r3-h1", in_mode("shared", **{"plain-ip": True}), ipv6=True)
    member = net.listen("h1", DENSE)
    net.stream("src", DENSE)
    net.flows_to(member)

    assert {frame[14 + 9] for _, frame in net.carried("r1", "r2")} == {41}


def test_without_its_manager_erm2_sends_its_join_toward_the_source():
    topology, config = from_sketch("src-r1-r2-r3-h1"), in_mode("erm2", "10.255.9.9")
    net = Virtual(topology, config=config, ipv6=True, capture=io.BytesIO())
    net.stream("src", DENSE)

    net.flows_to(net.join("h1", DENSE, source="src"), within=20)


@pytest.mark.parametrize("group", [DENSE, SSM])
def test_on_a_core_lan_the_route_names_the_upstream_by_its_ipv6_address(virtual, group):
    net = virtual("src-r2 r1-lancore r2-lancore r3-lancore r4-lancore r3-h1", ipv6=True)
    member = net.join("h1", group, source="src")
    net.stream("src", group, rate=50)

    net.flows_to(member)

    (row,) = (row for row in net.show("r3", "trees") if row["out"])
    assert row["in"][0]["mac"] == net.plan.interfaces["r2"][toward(net, "r2", "lancore")].mac.hex(
        ":"
    )


def test_a_tree_moves_when_its_upstream_gains_the_address_that_the_route_names(virtual):
    net = virtual("src-r1 r1-lancore r2-lancore r3-lancore r3-h1", ipv6=True)
    name, upstream = toward(net, "r1", "lancore"), net.router("r1")
    interface = upstream.host.interfaces[name]
    upstream.set_interface(replace(interface, ipv6=()))
    member = net.listen("h1", SSM, source="src")
    net.stream("src", SSM, rate=50)
    net.run(1)
    assert not member.tally.received

    upstream.set_interface(interface)

    assert net.flows_to(member) < 0.2


def test_a_plain_pim_router_is_sent_no_ipv6_tree(virtual):
    net = virtual("src-r1-r2-h1", ipv6=True)
    plain = Plain(net, "r1", "r2").greet()

    for group in "232.1.1.1", SSM:
        net.join("h1", group, source="src")
    net.run(6)

    assert {str(join.tree.group) for each in plain.heard for join in each.joins} == {"232.1.1.1"}


def test_beside_a_plain_pim_router_ipv6_trees_have_joins_of_their_own_and_no_label(virtual):
    net = virtual("src-r1 r1-lancore r2-lancore r3-lancore r2-h1", ipv6=True)
    Plain(net, "r3", "lancore").greet()
    net.run(0.1)
    heard = net.overhear()
    members = [net.join("h1", group, source="src") for group in ("232.1.1.1", SSM)]
    for member in members:
        net.stream("src", member.group)
    net.run(6)
    net.flows_to(*members)

    messages = [letter.message for *_, letter in heard if isinstance(letter.message, JoinPrune)]
    kinds = {tuple((j.tree.group.version, j.label) for j in each.joins) for each in messages}
    assert kinds == {((4, None),), ((6, None),)}


@pytest.mark.parametrize(
    ("group", "owner"),
    [
        ("ff02::99", None),
        ("ff32::99", None),
        ("ff03::99", "dense"),
        ("ff15::99", "dense"),
        ("ff3e:30:2001:db8::99", "dense"),
        ("ff35::8000:1", "ssm"),
    ],
)
def test_a_groups_scope_and_flags_decide_its_fate(virtual, group, owner):
    net = virtual("src-r1-r2-h1", ipv6=True)
    member = net.join("h1", group, source="src")
    net.stream("src", group)

    net.run(1)

    assert [row["owner"] for row in net.show("r2", "trees")] == [owner] * bool(owner)
    assert bool(member.tally.received) == bool(owner) == bool(net.show("r2", "groups"))


@pytest.mark.parametrize("mode", MODES)
def test_a_boundary_holds_back_its_scope_in_both_directions(virtual, mode):
    net = virtual("h1-r1-r2-r3-h2", in_mode(mode), ipv6=True)
    members = {}
    for group in "ff04::1", "ff05::1", "ff08::1":
        for source, host in ("h2", "h1"), ("h1", "h2"):
            members[group, host] = net.join(host, group, source=source)
            net.stream(source, group)
    net.flows_to(*members.values())

    net.reload("r1", {"interfaces": {"eth1": {"role": "edge", "boundary": "site"}}})
    net.run(3)
    before = {key: member.tally.received for key, member in members.items()}
    net.run(3)

    served = {key for key, member in members.items() if member.tally.received > before[key]}
    assert served == {("ff08::1", "h2"), ("ff08::1", "h1")}


def test_a_static_join_and_a_reservation_name_ipv6_trees(virtual):
    tree = {"source": "fd00:1::2", "group": SSM, "interface": "eth2"}
    config = {
        "interfaces": {"eth2": {"role": "edge", "capacity": "10Mbit/s"}},
        "ssm": {"joins": [tree]},
        "reservations": [tree | {"rate": "1Mbit/s"}],
    }
    net = virtual("src-r1-r2-h1", routers={"r2": config}, ipv6=True)
    net.stream("src", SSM)

    assert net.carried("r2", "h1")
    (row,) = net.show("r2", "trees")
    assert row["out"][0]["resource"]


def test_one_of_a_lans_routers_asks_and_the_other_takes_over(virtual):
    timers = {"mld": {"query-interval": "2s", "response-interval": "1s"}}
    net = virtual("src-r3 r3-r1 r3-r2 r1-lan r2-lan h1-lan", timers, ipv6=True)
    member, heard = net.listen("h1", DENSE), net.overhear()
    net.stream("src", DENSE)

    def askers():
        heard.clear()
        net.run(6)
        queries = (node for node, _, letter in heard if isinstance(letter.message, MldQuery))
        return set(queries) & {"r1", "r2"}

    assert askers() == {"r1"}
    net.stop("r1")
    assert askers() == {"r2"}
    net.flows_to(member)
    assert not member.duplicates


def test_a_network_has_no_ipv6_until_it_is_asked_for(virtual):
    net = virtual("src-r1-h1")

    assert not {"MldQuery"} & net.messages().keys()
    with pytest.raises(BadInput, match="ff0e::1 needs a dual-stack network"):
        net.join("h1", DENSE)


def test_a_scenario_with_an_ipv6_group_gets_a_dual_stack_network():
    events = [{"join": "h1", "group": DENSE}, {"stream": "src", "group": DENSE, "count": 3}]
    lines = []

    result = simulate(from_sketch("src-r1-r2-r3-h1"), {"events": events}, trace=lines.append)

    assert (result["expected"], result["delivered"]) == (3, 3)
    moves = [(line["event"], line["source"]) for line in lines if line.get("sequence") == 0]
    assert moves == [(event, "fd00:1::2") for event in ("push", "swap", "pop")]


@pytest.mark.parametrize("mode", ["dense", "erm"])
def test_the_invariants_hold_with_both_families(mode):
    check = TrialRun(trial_of(3, [mode], ipv6=True), 3, {})

    assert not list(check.violations())
    assert any(stream.group.version == 6 for stream in check.network.streams)
