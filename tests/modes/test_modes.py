"""Tests the behaviour that all modes share, mostly with all of them running in one network."""

import re
from ipaddress import ip_address
from itertools import count, product

import pytest

from lsrd import traffic
from lsrd.config.reader import merge_configs
from lsrd.scenario.lookup import host_interface
from lsrd.scenario.modes import group_range
from lsrd.services.range_check.service import RangeCheck
from tests.frames import ends
from tests.stories import PLANES, Virtual, built, doubles, shipped

TUNNELLING_MODES = "shared", "cbt", "erm", "erm-dense", "erm2"
RANGES = {
    "shared": "239.1",
    "cbt": "239.2",
    "erm": "239.3",
    "erm-dense": "239.4",
    "erm2": "239.5",
    "dense": "239.6",
    "bier": "239.8",
    "ssm": "232.1",
    "mldp": "232.9",
}
ROOTED = "shared", "cbt", "erm", "erm2"
BUILT_BY_MEMBERS = "shared", "cbt", "erm", "ssm", "mldp"
NUMBERS = count(1)


@pytest.fixture(scope="module", params=["virtual", *PLANES])
def lab(request):
    with built(request.param, shipped("modes")) as net:
        yield net


@pytest.fixture
def groups(lab):
    """Return an unused group of each mode."""
    number = next(NUMBERS)
    yield {mode: f"{start}.0.{number}" for mode, start in RANGES.items()}
    for stream in lab.streams:
        stream.stop()


@pytest.fixture
def patient_sources(lab):
    """Give live daemons time to join. `erm-dense` and `erm2` hold a stream only for `join-wait`."""

    def set_join_wait(wait):
        for router in () if isinstance(lab, Virtual) else ("r1", "r5"):
            lab.reload(router, {mode: {"join-wait": wait} for mode in ("erm-dense", "erm2")})

    set_join_wait("1500ms")
    yield
    set_join_wait(None)


def listen(net, host, groups):
    members = {
        mode: net.join(host, group, source="src" if mode in ("ssm", "mldp") else None)
        for mode, group in groups.items()
    }
    router = host_interface(net.plan, host).segment.attachments[0].node
    net.run_until(
        lambda: {row["group"] for row in net.show(router, "groups")} >= {*groups.values()}
    )
    net.settle()
    return members


def send(net, groups, host="src", **how):
    return [net.stream(host, group, **how) for group in groups.values()]


def joins_have_arrived(net, groups, leaves):
    """Tell whether each leaf has a label in each join-driven mode, and another router uses it."""
    modes = groups.keys() & BUILT_BY_MEMBERS
    rows = [
        (router, row)
        for router in net.routers
        for row in net.show(router, "lib")
        if row["owner"] in modes and groups[row["owner"]] in re.findall(r"[\da-f.:]+", row["fec"])
    ]
    joined = {(router, row["owner"]) for router, row in rows if row["in_label"]}
    taken, sent = ({row[key] for _, row in rows} for key in ("in_label", "out_label"))
    return joined >= set(product(leaves, modes)) and taken <= sent


def under_way(net, groups):
    """Return the modes whose data is on some core link."""
    modes = {ip_address(group).packed: mode for mode, group in groups.items()}
    frames = net.carried(datagrams=3)
    return {modes.get(ends(frame)[1]) for node, frame in frames if node in net.routers}


@pytest.mark.usefixtures("patient_sources")
def test_members_that_wait_for_a_source_get_every_datagram_once_and_in_order(lab, groups):
    members = [m for host in ("h1", "h2", "h3") for m in listen(lab, host, groups).values()]
    members.append(lab.join("h3", traffic.BROADCAST))
    lab.run_until(lambda: joins_have_arrived(lab, groups, ["r5", "r6"]))

    streams = [
        *send(lab, groups, count=20, rate=200),
        lab.stream("src", traffic.BROADCAST, count=5),
    ]
    lab.run_until(lambda: not any(stream.running for stream in streams))

    lab.finish(*members)
    assert not any(member.tally.reordered for member in members)


def test_a_late_member_is_served_within_a_second_and_the_last_leave_brings_quiet(lab, groups):
    streams = send(lab, groups, rate=20)
    lab.run_until(lambda: streams[0].sent > 15 and not under_way(lab, groups))

    for host in "h3", "h2":
        held_up = lab.stopwatch()
        members = listen(lab, host, groups)
        lab.flows_to(*members.values())
        heard = {mode: next(iter(m.tally.streams.values())) for mode, m in members.items()}
        waits = {mode: heard[mode].first_arrival - members[mode].joined for mode in members}
        assert max(waits.values()) < 1 + held_up(), waits
    assert under_way(lab, groups) == set(groups)

    for member in lab.members:
        lab.leave(member)
    lab.run_until(lambda: not under_way(lab, groups))


@pytest.mark.parametrize("link", [("r1", "r2"), ("r4", "r5")], ids="-".join)
def test_streams_return_after_a_cut_and_after_its_repair(lab, groups, link):
    members = [m for host in ("h1", "h2") for m in listen(lab, host, groups).values()]
    send(lab, groups, rate=20)
    lab.flows_to(*members)

    for change in lab.cut, lab.repair:
        change(*link)
        lab.flows_to(*members)
        lab.flows_to(*members)

    def doubling_has_ended():
        before = doubles(members)
        lab.flows_to(*members)
        return doubles(members) == before

    lab.run_until(doubling_has_ended)
    if isinstance(lab, Virtual):  # in a live run, both paths stay open until the daemons react
        assert set(doubles(members).values()) <= {1}


@pytest.mark.usefixtures("patient_sources")
def test_a_host_that_sends_and_listens_gets_nothing_back(lab, groups):
    del groups["ssm"], groups["mldp"]
    members = [m for host in ("src", "h2", "h3") for m in listen(lab, host, groups).values()]
    lab.run_until(lambda: joins_have_arrived(lab, groups, ["r1", "r5", "r6"]))

    with lab.watching("r5", "h2") as frames:
        streams = [s for host in ("h2", "src") for s in send(lab, groups, host, count=10, rate=50)]
        lab.run_until(lambda: not any(stream.running for stream in streams))
        lab.finish(*members)

    delivered = {ends(frame)[0] for sender, frame in frames if sender == "r5"}
    assert delivered == {streams[-1].source.packed}


def test_routers_without_an_edge_hold_no_entry_for_an_erm_or_bier_group(lab, groups):
    members = listen(lab, "h2", groups)
    send(lab, groups, rate=50)
    lab.flows_to(*members.values())

    held = {row["group"] for router in ("r2", "r3") for row in lab.show(router, "trees")}

    assert groups["ssm"] in held
    assert not held & {groups[mode] for mode in ("erm", "erm-dense", "erm2", "bier")}


def in_mode(mode, centre="10.255.0.2"):
    return {"ldp": {}, "groups": {"239.1.0.0/16": group_range(mode, lambda: centre)}}


@pytest.mark.parametrize("theirs", RANGES)
@pytest.mark.parametrize("ours", TUNNELLING_MODES)
def test_routers_that_disagree_on_a_mode_say_so(virtual, ours, theirs):
    routers = {"r1": in_mode(ours), "r2": in_mode(ours), "r3": in_mode(theirs)}
    net = virtual("src-r1-r2-r3-h1", routers=routers)
    net.join("h1")
    net.stream("src")
    net.run(5)

    assert bool(net.drops("r3")["wrong-mode"]) == (ours != theirs)
    assert net.said("r3", f"239.1.0.0/16 is {ours}") == (ours != theirs)


def test_an_exception_that_only_one_router_makes_is_noticed(virtual):
    exception = {"groups": {"239.1.1.0/24": "dense"}}
    net = virtual("src-r1-r2-r3-h1", in_mode("shared"), {"r3": exception})

    assert net.said("r2", "239.1.1.0/24 is dense at 10.255.0.3, but shared")


@pytest.mark.parametrize(
    ("theirs", "cause"), [("cbt", "is cbt at 10.255.0.1"), ("dense", "is flooded on eth1")]
)
def test_a_message_or_packet_of_another_mode_is_refused(virtual, monkeypatch, theirs, cause):
    monkeypatch.setattr(RangeCheck, "on_message", lambda *_: None)
    net = virtual("src-r1-r2-h1", routers={"r1": in_mode(theirs), "r2": in_mode("shared")})

    net.stream("src", count=1)
    net.run(1)

    assert net.drops("r2")["wrong-mode"]
    assert net.said("r2", f"239.1.1.1 {cause}")


@pytest.mark.parametrize("mode", TUNNELLING_MODES)
def test_a_second_source_that_a_late_member_names_comes_at_once(virtual, mode):
    net = virtual("s1-r1-r2-h1 s2-r1 r2-h2", in_mode(mode))
    net.stream("s1", rate=100), net.stream("s2", rate=100)
    net.flows_to(net.join("h1", source="s1"))

    assert net.flows_to(net.join("h2", source="s2")) < 0.1


@pytest.mark.parametrize("mode", ROOTED)
def test_a_senders_router_says_that_its_centre_is_dead(virtual, mode):
    net = virtual("src-r1-r3-r2-h2", in_mode(mode, "10.255.0.3"))
    net.kill("r2")

    net.stream("src")

    net.run_until(lambda: net.said("r1", "10.255.0.3 of 239.1.1.1 cannot be reached"))


@pytest.mark.parametrize("mode", ROOTED)
def test_a_centre_that_names_another_as_the_centre_says_so(virtual, mode):
    routers = {"r1": in_mode(mode, "10.255.0.3"), "r2": {"ldp": {}}, "r3": in_mode(mode)}
    net = virtual("src-r1-r2-r3", routers=routers)
    before = net.drops("r3")["wrong-mode"]
    net.stream("src")
    net.run(1)

    assert net.drops("r3")["wrong-mode"] > before
    assert net.said("r3", "10.255.0.1 takes us for the")


def test_disagreement_and_a_missing_rp_are_logged_and_counted(network):
    missing = {"groups": {"239.9.0.0/16": {"mode": "shared", "rp": "10.255.9.9"}}}
    routers = {"r1": merge_configs(in_mode("cbt"), missing), "r2": in_mode("dense") | missing}
    net = network("src-r1-r2-h1", routers=routers)

    net.stream("src", "239.9.1.1")

    net.run_until(lambda: net.drops("r1")["unreachable"] > 10 and net.drops("r2")["wrong-mode"])
    assert net.said("r1", "the RP 10.255.9.9 of 239.9.1.1 cannot be reached: there is no route")
    assert net.said("r2", "239.1.0.0/16 is cbt core 10.255.0.2 at 10.255.0.1, but dense here")


@pytest.mark.parametrize("mode", ROOTED)
@pytest.mark.parametrize("centre", ["10.255.9.9", "10.255.0.2"], ids=["unrouted", "dead"])
def test_a_members_router_says_that_its_centre_is_out_of_reach(virtual, mode, centre):
    net = virtual("h1-r1-r2-h2", in_mode(mode, centre))
    net.kill("r2")

    net.join("h1")

    net.run_until(lambda: net.drops("r1")["unreachable"], within=12)
    assert net.said("r1", f"{centre} of 239.1.1.1 cannot be reached")


@pytest.mark.parametrize("mode", TUNNELLING_MODES)
def test_a_reload_moves_a_running_group_to_another_mode_and_back(virtual, mode):
    net = virtual("src-r1-r2-r3-h1")
    member = net.join("h1")
    net.stream("src")

    for groups in group_range(mode, lambda: "10.255.0.1"), "dense":
        for router in net.routers:
            net.reload(router, {"groups": {"239.1.1.1": groups}})
        net.run(3)
        net.flows_to(member)
        (ingress,) = (row for row in net.show("r1", "trees") if row["in"] and not row["label"])
        assert ingress["owner"] == (mode if groups != "dense" else "dense")

    assert mode not in {row["owner"] for r in net.routers for row in net.show(r, "lib")}


@pytest.mark.parametrize("mode", TUNNELLING_MODES)
@pytest.mark.parametrize("setup", ["data-driven", "on-request"])
def test_lsps_are_asked_for_and_kept_while_a_tree_needs_them(virtual, mode, setup):
    config = in_mode(mode, "10.255.0.1") | {"ldp": {"setup": setup, "idle-time": "1s"}}
    net = virtual("h1-r1-r2-r3-r4-src", config | {mode: {"join-interval": "20s"}})
    member = net.listen("h1")
    net.stream("src")

    net.run(30)

    net.finish(member)
    net.leave(member)
    net.run_until(lambda: not any(net.show(r, "bindings") for r in net.routers), within=30)


@pytest.mark.parametrize("setup", ["data-driven", "on-request"])
def test_a_tunnels_lsp_is_asked_for_again_when_routes_that_disagreed_agree(virtual, setup):
    config = in_mode("erm2", "10.255.0.1") | {"ldp": {"setup": setup}}
    net = virtual("src-r1-r2-r3-r4-h1 r1-r5-r6-r7-r4", config)
    member = net.listen("h1")
    stream = net.stream("src", rate=100)
    net.flows_to(member)

    for _ in range(8):
        net.cut("r3", "r4", convergence=0.1)
        net.run(3)
        net.repair("r3", "r4")
        net.run(3)

    assert member.longest_gap(stream) < 0.3
