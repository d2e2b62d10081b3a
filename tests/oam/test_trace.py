"""Tests `lsrd trace` on simulated networks: the path in every mode, and every cause it reports."""

from dataclasses import replace
from ipaddress import IPv4Address, ip_address
from itertools import cycle

import pytest

from lsrd.cli.trace import print_trace
from lsrd.core.host import NextHop
from lsrd.errors import BadInput, Failure
from lsrd.forwarding.entry import Flow
from lsrd.modes.dense.messages import Prune
from lsrd.oam.trace.service import MAX_TRACES
from lsrd.scenario.modes import group_range
from lsrd.services.membership.messages import MldReport, Query, Record, RecordType, Report
from lsrd.sim import from_sketch, simulate
from tests.frames import datagram, frame
from tests.modes.test_plain_pim import Plain
from tests.modes.test_ssm import toward
from tests.stories import Virtual

GROUP, EVERYONE = "239.1.1.1", "255.255.255.255"
DONT_FRAGMENT = 0x4000
# r4 is the RP, the core and the manager. r2 and r5 have no edge.
FORK = "src-r1-r2-r3-r5-r6-h1 r3-h2 r3-r4-h3"
WAYS = {
    "dense": "r6 r5 r3 r2 r1",
    "broadcast": "r6 r5 r3 r2 r1",
    "ssm": "r6 r5 r3 r2 r1",
    "mldp": "r6 r5 r3 r2 r1",
    "shared": "r6 r5 r3 r4 r1",
    "cbt": "r6 r5 r3 r4 r1",
    "erm": "r6 r3 r4 r1",
    "erm-dense": "r6 r3 r1",
    "erm2": "r6 r1",
    "bier": "r6 r1",
}
each_mode = pytest.mark.parametrize("mode", WAYS)


class Traced(Virtual):
    """A network in which every test group has the same mode, and the host `src` is the source."""

    def __init__(self, mode, topology=FORK, centre="10.255.0.4", config=None, **how):
        self.mode, self.group = mode, EVERYONE if mode == "broadcast" else GROUP
        ours = {"groups": {GROUP: group_range(mode, lambda: centre)}}
        ours = {"broadcast": {"ports": [9999]}} if mode == "broadcast" else ours
        topology = from_sketch(topology) if isinstance(topology, str) else topology
        super().__init__(topology, config=ours | (config or {}), convergence=0, **how)
        self.names = {str(address): name for name, address in self.plan.router_ids.items()}

    def begin(self, *hosts, **how):
        members = [self.join(host, self.group, source=self._named_source) for host in hosts]
        self.run(0.5)
        self.stream("src", self.group, **how)
        self.run(3)
        return members

    def ask(self, router="r6"):
        return self.trace(router, "src", self.group)

    def way(self, trace):
        return " ".join(self.names[hop["router"]] for hop in trace["hops"])

    def causes(self, router="r6"):
        findings = self.ask(router)["findings"]
        return [(self.names.get(each["router"]), each["cause"]) for each in findings]

    def send_with_df(self, size):
        port = self.ports["src"]["eth1"]
        packet = datagram(port.attachment.address, self.group, size=size, fragment=DONT_FRAGMENT)
        for number in range(100):
            self._clock.call_at(self.now + number / 10, lambda: port.send(frame(packet)))
        self.run(2)

    @property
    def _named_source(self):
        return "src" if self.mode in ("ssm", "mldp") else None


def fork(mode, sketch=FORK, **how):
    """Return a branching network whose router ids match the routers' names."""
    return Traced(mode, f"r1 r2 r3 r4 r5 r6 {sketch}", **how)


def narrowed(one, other, mtu):
    topology = from_sketch(f"r1 r2 r3 r4 r5 r6 {FORK}")
    narrow = topology.links_between(one, other)
    links = (replace(link, mtu=mtu) if link in narrow else link for link in topology.links)
    return replace(topology, links=tuple(links))


@each_mode
def test_it_follows_a_stream_with_its_labels_and_counts(mode):
    net = fork(mode)
    net.begin("h1")

    trace = net.ask()

    hops = trace["hops"]
    assert (net.way(trace), trace["arrives"], trace["findings"]) == (WAYS[mode], True, [])
    labels = [hop["out_labels"][-1] for hop in hops[1:]]
    assert [hop["in_label"] for hop in hops[:-1]] == ([None] if mode == "bier" else labels)
    assert (hops[0]["out_interface"], hops[0]["out_labels"]) == (toward(net, "r6", "h1"), [])
    assert (hops[-1]["in_interface"], hops[-1]["in_label"]) == (toward(net, "r1", "src"), None)
    assert all(hop["mode"] == mode and 10 <= hop["new_packets"] <= 12 for hop in hops)
    assert hops[0]["packets"] == net.streams[0].sent


@each_mode
@pytest.mark.parametrize(("ttl", "router"), [(1, "r1"), (2, "r2")])
def test_a_ttl_that_is_too_low(mode, ttl, router):
    net = fork(mode)
    net.begin("h1", ttl=ttl + (mode == "bier" and router == "r2"))  # its ingress takes two
    assert net.causes() == [(router, "ttl")]


def test_a_ttl_that_is_too_low_for_bier():
    net = fork("bier")
    net.begin("h1", ttl=2)
    assert net.causes() == [("r1", "ttl")]


@each_mode
def test_a_source_that_sends_nothing(mode):
    net = fork(mode)
    net.begin("h1", count=0)
    assert net.causes() == [("r1", "idle")]


@each_mode
def test_no_route(mode):
    net = fork(mode)
    net.begin("h1")
    net.cut("r3", "r5")
    net.run(6 if mode == "mldp" else 1)  # until then the old upstream is kept
    assert net.causes() == [("r6", "no-route")]


@pytest.mark.parametrize("mode", [mode for mode in WAYS if mode != "broadcast"])
def test_no_member(mode):
    net = fork(mode)
    net.begin("h2")
    stop = "r1" if mode == "bier" else "r3", "pruned" if mode == "dense" else "not-joined"
    assert net.causes() == [stop, ("r6", "no-member")]


def test_a_prune_that_cuts_a_member_off():
    net = fork("dense")
    net.begin("h1")
    ids, flow = net.plan.router_ids, Flow(net.streams[0].source, IPv4Address(GROUP))

    net.ports["r5"][toward(net, "r5", "r3")].send_message(
        Prune(ids["r5"], ids["r3"], 30.0, (flow,))
    )
    net.run(0.1)

    assert net.causes() == [("r1", "pruned"), ("r3", "pruned")]


@each_mode
@pytest.mark.parametrize("link", [("r5", "r6"), ("r6", "h1")], ids="-".join)
def test_an_mtu_that_is_too_small(mode, link):
    net = Traced(mode, narrowed(*link, mtu=1000))
    net.begin("h1", count=0)
    net.send_with_df(1400)
    assert net.causes() == [(link[0], "mtu")]


def test_fragments_are_no_fault():
    net = Traced("dense", narrowed("r1", "r2", mtu=1000))
    net.begin("h1", size=1400)
    assert net.causes() == []


@pytest.mark.parametrize("mode", ["dense", "broadcast"])
@pytest.mark.parametrize("blac", [{"role": "none"}, {"address": "10.255.0.99"}], ids=str)
def test_no_blac(mode, blac):
    net = fork(mode, config={"blac": blac})
    net.begin("h1")
    assert net.causes() == [("r1", "no-blac")]


@each_mode
@pytest.mark.parametrize(("router", "later"), [("r2", 0), ("r5", 30)])
def test_a_dead_daemon_even_inside_an_lsp_or_long_forgotten(mode, router, later):
    net = fork(mode)
    net.begin("h1", rate=2)
    net.kill(router)
    net.run(later)
    assert net.causes() == [(router, "dead-daemon")]


def test_a_daemon_that_dies_while_packets_are_counted():
    net = fork("dense")
    net.begin("h1")
    trace = net.begin_trace("r6", "src")
    net.run(0.5)
    net.kill("r3")
    (finding,) = net.outcome(trace)["findings"]
    assert (finding["hop"], finding["cause"]) == (2, "dead-daemon")


def test_at_a_plain_pim_router_it_shows_what_went_each_way():
    net = Traced("ssm", "src-r1-r2-r3-h1")
    plain = Plain(net, "r1", "r2").greet()
    net.begin("h1", count=0)
    for _ in range(7):
        plain.port.send(frame(datagram(net.streams[0].source, GROUP)))

    (finding,) = net.ask("r3")["findings"]

    assert (finding["hop"], finding["cause"]) == (2, "not-lsrd")
    assert finding["router"] == str(plain.address)
    assert plain.heard
    assert finding["sent"] == {"join": True, "label": None}
    assert finding["received"] == {"hello": True, "packets": 7}


def test_a_next_hop_that_has_never_spoken():
    net = Traced("dense", "src-r1-frr1-r2-h1")
    net.begin("h1")
    (finding,) = net.ask("r2")["findings"]
    assert (finding["cause"], finding["sent"]["join"]) == ("not-lsrd", False)
    assert finding["received"] == {"hello": False, "packets": 0}


def test_routers_that_disagree_on_the_mode():
    net = fork("ssm", routers={"r3": {"groups": {GROUP: {"mode": "dense"}}}})
    net.begin("h1")
    assert net.causes() == [("r3", "wrong-mode")]


def test_erm2_asks_no_config_of_the_core():
    net = fork("erm2", routers={"r2": {"groups": {GROUP: "dense"}, "ldp": {}}})
    net.begin("h1", ttl=1)
    trace = net.ask()
    assert net.way(trace) == "r6 r5 r3 r2 r1"
    assert [each["cause"] for each in trace["findings"]] == ["ttl"]


def test_a_router_without_ldp():
    net = fork("shared", routers={"r2": {"groups": {GROUP: "dense"}}})
    net.begin("h1")
    assert net.causes() == [("r1", "no-lsp")]


def test_a_source_on_a_core_link():
    net = fork("dense", routers={"r1": {"interfaces": {"eth1": "core"}}})
    net.begin("h1")
    assert net.causes() == [("r1", "no-edge")]


def test_a_routing_loop():
    net = fork("dense")
    back = NextHop(toward(net, "r3", "r5"))
    net.router("r3").host.routes.lookup = lambda address: (back,)
    net.router("r3").on_routes_changed()
    net.begin("h1")
    assert net.causes() == [("r3", "loop")]


def test_a_link_that_loses_only_data():
    net = fork("dense")
    net.begin("h1")
    port = net.ports["r5"][toward(net, "r5", "r3")]
    receive = port.receive
    port.receive = lambda port, payload: isinstance(payload, bytes) or receive(port, payload)
    assert net.causes() == [("r5", "lost")]


def test_the_other_router_of_a_members_lan():
    net = Traced("dense", "src-r1 r1-r2 r1-r3 r2-lan1 r3-lan1 lan1-h1")
    net.begin("h1")
    assert (net.causes("r2")[-1], net.causes("r3")) == (("r2", "not-elected"), [])


def test_a_cbt_sender_on_the_tree_is_not_sought_at_the_core():
    net = fork("cbt")
    net.begin("h1", "src")
    trace = net.ask()
    assert (net.way(trace), trace["findings"]) == ("r6 r5 r3 r2 r1", [])
    assert trace["hops"][2]["in_interface"] == toward(net, "r3", "r2")


def test_a_cbt_core_on_the_senders_lan_that_leaves_the_stream_to_another_router():
    net = fork("cbt", "r4-lan1 r5-lan1 src-lan1 r5-r4-r6-h1")
    net.begin("h1", "src")
    trace = net.ask()
    assert (net.way(trace), trace["findings"]) == ("r6 r4 r5", [])


def test_a_receiver_beside_the_sender_gets_the_rps_copy():
    net = fork("shared", f"{FORK} r1-h4")
    net.begin("h4")
    assert net.way(net.ask("r1")) == "r1 r2 r3 r4 r1"


def test_it_follows_a_backup_rp():
    ranges = {GROUP: {"mode": "shared", "rp": "10.255.0.4", "backup-rp": "10.255.0.2"}}
    net = fork("shared", config={"groups": ranges})
    net.begin("h1")
    net.kill("r4")
    net.run(6)
    trace = net.ask()
    assert (net.way(trace), trace["findings"]) == ("r6 r5 r3 r2 r1", [])


@each_mode
def test_on_a_mesh_with_lans_each_member_finds_the_source_and_no_fault(mode):
    sketch = "src-lan1 lan1-r1 lan1-r2 r1-r3 r2-r3 r1-r4 r3-r4 r3-r4 r3-lan2 r4-lan2 r5-lan2 r5-r6"
    members = {"h1": "r6", "h2": "r4", "h3": "r1", "h4": "r2"}
    net = fork(mode, f"{sketch} r6-h1 r4-h2 r1-h3 r2-h4")
    net.begin(*members)
    for router in members.values():
        trace = net.ask(router)
        assert (trace["arrives"], trace["findings"]) == (True, [])
        assert net.way(trace)[-2:] in ("r1", "r2")


def test_it_outlasts_lost_messages():
    net = fork("dense")
    net.begin("h1", rate=100)
    net.set_loss(0.05)
    assert [net.causes() for _ in range(5)] == [[]] * 5


@pytest.mark.parametrize(
    ("source", "group", "interval", "complaint"),
    [
        (GROUP, "10.1.1.2", 1, "give the source first"),
        ("10.1.1.2", "10.1.1.3", 1, "not a group"),
        ("10.1.1.2", "224.0.0.5", 1, "not a group"),
        ("h1", GROUP, 1, "not an IP address"),
        ("fd00:1::2", GROUP, 1, "which is an IPv4 group"),
        ("10.1.1.2", GROUP, float("nan"), "the interval"),
        ("10.1.1.2", GROUP, "1", "the interval"),
    ],
)
def test_bad_input_is_refused(source, group, interval, complaint):
    with pytest.raises(BadInput, match=complaint):
        Traced("dense", "src-r1")._trace("r1", source, group, interval)


def test_a_router_runs_only_so_many():
    net = Traced("dense", "src-r1-r2")
    traces = [net.begin_trace("r2", "src") for _ in range(MAX_TRACES)]
    with pytest.raises(Failure, match="limit of 32 traces"):
        net.ask("r2")
    assert all(map(net.outcome, traces))
    assert net.ask("r2")


@pytest.mark.parametrize("mode", ["broadcast", "cbt", "erm"])
def test_a_scenario_asks_with_the_same_outcome_through_the_codecs(mode, tmp_path):
    events = [{"join": "h1"} | ({"source": "src"} if mode == "ssm" else {}), {"stream": "src"}]
    group = {"group": EVERYONE} if mode == "broadcast" else {}
    events += [{"at": at, "trace": "r6", "source": "src"} | group for at in ("2s", "4s", "5s")]
    scenario = {"duration": "5s", "events": [*events, {"at": "4500ms", "kill": "r6"}]}

    with (tmp_path / "all.pcapng").open("wb") as capture:
        encoded = simulate(from_sketch(FORK), scenario, mode=mode, capture=capture)["dumps"]

    assert encoded == simulate(from_sketch(FORK), scenario, mode=mode)["dumps"]
    assert [each["rows"] and each["rows"]["arrives"] for each in encoded] == [True, None, None]


@pytest.mark.parametrize("mode", ["shared", "cbt", "erm"])
def test_another_sources_packets_are_not_taken_for_those_of_an_idle_one(mode):
    net = fork(mode)
    net.stream("h2", GROUP)
    net.begin("h1", count=0)

    assert not net.ask()["arrives"]


@pytest.mark.parametrize("mode", ["erm", "erm-dense", "erm2"])
def test_a_core_router_is_never_blamed_in_erm(mode):
    net = fork(mode)
    net.begin("h2")

    assert "has no join from 10.255.0.6" in net.ask()["findings"][0]["text"]
    assert net.causes("r2") == []


def test_an_edge_that_is_down_is_named():
    net = fork("dense")
    net.begin("h1")
    net.cut("r6", "h1")

    assert f"{toward(net, 'r6', 'h1')} is down" in net.ask()["findings"][-1]["text"]


def ignored(trace):
    return [(each["interface"], each["ignored"]) for each in trace["findings"] if "ignored" in each]


@pytest.mark.parametrize("mode", ["ssm", "mldp"])
@pytest.mark.parametrize("group", ["232.1.1.1", "ff3e::1"])
@pytest.mark.parametrize("version", [2, 3])
def test_a_join_without_a_source_is_named_with_its_interface(mode, group, version, capsys):
    groups = {group: group_range(mode, lambda: "10.255.0.1")}
    net = Traced(mode, "src-r1-r2-h1 r2-h2", config={"groups": groups}, ipv6=True)
    host, interface = net.ports["h1"]["eth1"], toward(net, "r2", "h1")
    kind, sender = (MldReport, "link_local") if ":" in group else (Report, "address")
    record = Record(RecordType.IS_EX, ip_address(group))
    host.send_message(kind(getattr(host.attachment, sender), (record,), version))
    net.stream("src", group)
    net.run(2)

    trace = net.trace("r2", "src", group)

    assert ignored(trace) == [(interface, "needs-source")]
    print_trace(trace)
    text = capsys.readouterr().out
    assert f"on {interface}: this group needs a source" in text
    assert "no host has asked" not in text

    net.join("h2", group, source="src")
    net.run(2)
    trace = net.trace("r2", "src", group)
    assert (trace["arrives"], ignored(trace)) == (True, [(interface, "needs-source")])


def test_an_older_querier_that_keeps_hosts_from_naming_a_source_is_named():
    net = Traced("ssm", "src-r1-r2-h1")
    net.ports["h1"]["eth1"].send_message(Query(IPv4Address("10.0.0.1"), version=2))
    net.join("h1", GROUP)
    net.run(1)
    assert "while 10.0.0.1 sends IGMPv2 queries" in net.ask("r2")["findings"][-1]["text"]


def test_joins_past_a_limit_or_a_boundary_or_for_another_source_are_told_from_none():
    r2 = {"igmp": {"max-groups": 1}, "interfaces": {"eth2": {"role": "edge", "boundary": "site"}}}
    net = Traced("dense", "src-r1-r2-h1 r1-h2", routers={"r2": r2}, ipv6=True)
    net.join("h1", GROUP, source="h2")
    net.run(0.1)
    for group in "239.2.2.2", "ff05::1":
        net.join("h1", group)
    net.run(1)

    assert ignored(net.trace("r2", "src", "239.2.2.2")) == [("eth2", "limit")]
    assert ignored(net.trace("r2", "src", "ff05::1")) == [("eth2", "boundary")]
    assert "but none wants 10.1.1.2" in net.ask("r2")["findings"][-1]["text"]


@pytest.mark.parametrize("router", ["r3", "r4"])
def test_a_router_without_an_upstream_gives_the_trackers_reason(router, tmp_path, capsys):
    with (tmp_path / "encoded.pcapng").open("wb") as capture:
        net = Traced("ssm", "src-r1-lancore r2-lancore r3-lancore r3-r5-r4-h1", capture=capture)
        interface, r3 = toward(net, "r3", "lancore"), net.router("r3")
        lookup, wrong = r3.host.routes.lookup, (NextHop(interface, IPv4Address("192.0.2.9")),)
        r3.host.routes.lookup = lambda each: wrong if str(each) == "10.1.1.2" else lookup(each)
        r3.on_routes_changed()
        net.begin("h1")

        print_trace(trace := net.ask(router))

    reason = r3.services.next_hops.explain(IPv4Address("10.1.1.2"))
    assert "no neighbour there has the address 192.0.2.9" in reason
    assert trace["findings"][0]["reason"] == f"at {r3.host.router_id}, {reason}"
    assert reason in capsys.readouterr().out


def test_a_link_that_loses_part_of_a_stream_is_named(capsys):
    net = fork("dense")
    net.begin("h1", rate=50)
    assert net.ask()["losses"] == []
    port, turns = net.ports["r5"][toward(net, "r5", "r3")], cycle([True, False])
    receive = port.receive
    port.receive = lambda j, payload: (
        (isinstance(payload, bytes) and next(turns)) or receive(j, payload)
    )

    print_trace(trace := net.ask())

    (loss,) = trace["losses"]
    assert (net.names[loss["router"]], loss["hop"]) == ("r5", 1)
    assert loss["received"] == pytest.approx(loss["sent"] / 2, abs=2)
    assert "partial loss" in capsys.readouterr().out


def test_another_sources_packets_do_not_hide_a_ttl_that_is_too_low():
    net = fork("shared")
    net.stream("h2", GROUP)
    net.begin("h1", ttl=1)
    assert not net.ask()["arrives"]


@pytest.mark.parametrize("mode", ["shared", "cbt", "erm"])
def test_other_sources_on_a_shared_tree_do_not_look_like_partial_loss(mode):
    net = fork(mode, f"{FORK} r6-h4")
    for host in "h2", "h4":
        net.stream(host, GROUP)
    net.begin("h1", "h2")
    trace = net.ask()
    assert (trace["arrives"], trace["losses"]) == (True, [])
