"""Tests `deny` ranges, `allow-joins` and `allow-sends`: what they stop, count and tell a trace."""

from ipaddress import IPv4Address

import pytest

from lsrd.config.document import Document
from lsrd.config.reader import check_overlay
from lsrd.errors import BadInput
from lsrd.scenario.lookup import host_interface
from lsrd.services.membership.service import Membership, RouterJoins
from lsrd_codecs import PIMJoinPrune, PIMRegisterStop
from tests.services.pim.test_rp import virtual_site

LINE = "src-r1-r2-r3-h1 r3-h2"
R1, R2 = "10.255.0.1", "10.255.0.2"
MODES = {
    "dense": {},
    "ssm": {},
    "mldp": {"root": R1},
    "shared": {"rp": R2},
    "cbt": {"core": R2},
    "erm": {"rp": R1},
    "erm-dense": {},
    "erm2": {"manager": R1},
    "bier": {},
}
FAMILIES = [
    ("239.7.0.0/16", "239.7.1.1", "239.7.2.2"),
    ("ff0e:7::/32", "ff0e:7::1", "ff0e:7::2"),
]


def edge_of(net, host):
    """The router at the other end of a host's link, and its interface."""
    (port,) = (p for p in host_interface(net.plan, host).segment.attachments if p.node != host)
    return port.node, port.name


def set_edge(net, host, **keys):
    router, name = edge_of(net, host)
    keys = {key.replace("_", "-"): value for key, value in keys.items()}
    net.reload(router, {"interfaces": {name: {"role": "edge", **keys}}})


def denials(net, router, group):
    findings = net.trace(router, "src", group, interval=0.2)["findings"]
    return [(each["hop"], each["cause"], each.get("rule")) for each in findings]


def is_silent(net, member):
    net.run(0.1)
    before = member.tally.received
    net.run(0.5)
    return member.tally.received == before


@pytest.mark.parametrize("mode", MODES)
def test_a_reload_stops_and_resumes_a_running_stream_and_spares_the_others(virtual, mode):
    prefix, group, other = FAMILIES[list(MODES).index(mode) % 2]
    ours = {"mode": mode, **MODES[mode]}
    net = virtual(LINE, {"groups": {prefix: ours}}, ipv6=":" in group)
    member, spared = (net.listen("h1", each, source="src") for each in (group, other))
    net.run(1)
    for each in group, other:
        net.stream("src", each, rate=20)
    net.flows_to(member, spared)

    def allow(host, key):
        return lambda is_on: set_edge(net, host, **{key: [other] if is_on else None})

    def deny(router):
        return lambda is_on: net.reload(router, {"groups": {group: "deny" if is_on else None}})

    for change, router, finding in (
        (allow("h1", "allow_joins"), "r3", (0, "denied", "allow-joins")),
        (allow("src", "allow_sends"), "r1", ("denied", "allow-sends")),
        (deny("r3"), "r3", (0, "denied", "deny")),
        (deny("r2"), "r2", (1, "denied", "deny")),
        (deny("r1"), "r1", ("denied", "deny")),
    ):
        before = net.drops(router)["denied"]
        change(True)
        assert is_silent(net, member)
        net.run_until(lambda router=router, before=before: net.drops(router)["denied"] > before)
        assert finding in [each[-len(finding) :] for each in denials(net, "r3", group)]
        change(False)
        assert net.flows_to(member, within=12) < 7
    assert (spared.tally.lost, spared.duplicates, member.duplicates) == (0, 0, 0)
    assert not any(net.drops(router)["wrong-mode"] for router in net.running())


def test_one_edges_list_leaves_the_other_edges_alone(virtual):
    net = virtual(LINE, ipv6=True)
    set_edge(net, "h1", allow_joins=["239.1.0.0/16"])
    groups = "239.1.1.1", "239.2.2.2", "ff0e::1"
    listed, *unlisted = (net.join("h1", group) for group in groups)
    elsewhere = [net.listen("h2", group) for group in groups]
    for group in groups:
        net.stream("src", group)

    net.flows_to(listed, *elsewhere)
    assert [member.tally.received for member in unlisted] == [0, 0]
    assert denials(net, "r3", "239.2.2.2") == [(0, "denied", "allow-joins")]
    assert denials(net, "r3", "239.1.1.1") == []


@pytest.mark.parametrize(("host", "key"), [("src", "allow_sends"), ("h1", "allow_joins")])
def test_a_list_forbids_broadcasts_unless_it_names_them(virtual, host, key):
    net = virtual(LINE, {"broadcast": {"ports": [5000]}})
    member = net.join("h1", "255.255.255.255", port=5000)
    net.stream("src", "255.255.255.255", port=5000)
    net.flows_to(member)

    set_edge(net, host, **{key: ["224.0.0.0/4"]})
    assert is_silent(net, member)
    assert ("denied", key.replace("_", "-")) in [
        each[1:] for each in denials(net, "r3", "255.255.255.255")
    ]
    set_edge(net, host, **{key: ["255.255.255.255"]})
    net.flows_to(member)


def test_a_wide_deny_covers_the_default_ranges_but_not_a_configured_one(virtual):
    net = virtual("src-r1-h1", {"groups": {"224.0.0.0/4": "deny", "232.7.0.0/16": "ssm"}})
    denied, excepted = (net.join("h1", group, source="src") for group in ("232.1.1.1", "232.7.1.1"))
    for member in denied, excepted:
        net.stream("src", member.group)

    net.flows_to(excepted)
    assert not denied.tally.received


def test_a_static_join_passes_the_policy(virtual):
    net = virtual(LINE)
    join = {"source": str(net.address_of("src")), "group": "232.1.1.1"}
    net.reload("r3", {"ssm": {"joins": [join | {"interface": edge_of(net, "h1")[1]}]}})
    net.stream("src", "232.1.1.1")
    net.run(0.5)
    assert net.carried("r3", "h1")

    set_edge(net, "h1", allow_joins=[])
    net.run(0.5)
    assert not net.carried("r2", "r3")
    assert net.drops("r3")["denied"]
    assert denials(net, "r3", "232.1.1.1")[-1] == (0, "denied", "allow-joins")


def test_a_pim_join_passes_the_policy_and_the_mapping_at_each_reload(virtual):
    net = virtual(LINE)
    membership, group = net.router("r3").get(Membership), IPv4Address("232.1.1.1")
    source = net.address_of("src")
    membership.set_joins(edge_of(net, "h1")[1], group, RouterJoins(any_source=True))
    assert membership.groups() == []

    net.reload("r3", {"ssm-map": {"232.1.0.0/16": [str(source)]}})
    assert membership.sources(group) == [source]
    set_edge(net, "h1", allow_joins=[])
    assert (membership.groups(), net.drops("r3")["denied"]) == ([], 1)
    set_edge(net, "h1", allow_joins=None)
    assert membership.sources(group) == [source]


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("rule", ["deny", "allow-sends"])
def test_a_forbidden_register_is_stopped_and_counted_until_a_reload_allows_it(
    virtual, rule, version
):
    site = virtual_site(virtual, version)
    net, group = site.net, site.group

    def forbid(is_on):
        edge = {"role": "edge", "pim": True, "allow-sends": [] if is_on else [group]}
        ranges = {group: "deny" if is_on else None}
        net.reload("r1", {"groups": ranges} if rule == "deny" else {"interfaces": {"eth1": edge}})

    forbid(True)
    site.play("R1")
    net.run(1)
    assert (site.received(), net.show("r1", "pim-sources")) == ([], [])
    assert net.drops("r1")["denied"] == len(site.heard(PIMRegisterStop)) == 1
    assert not site.heard(PIMJoinPrune)

    forbid(False)
    site.play("R2")
    net.run(1)
    assert site.received() == [2]


def test_a_restart_does_not_keep_a_branch_that_is_now_forbidden(virtual):
    net = virtual(LINE)
    member = net.listen("h1", "232.1.1.1", source="src")
    net.stream("src", "232.1.1.1")
    net.flows_to(member)
    entries = list(net.router("r3").host.table)
    set_edge(net, "h1", allow_joins=[])
    net.kill("r3")

    net.start("r3", entries)
    assert is_silent(net, member)


@pytest.mark.parametrize(
    ("config", "error"),
    [
        ({"allow-joins": "239.1.0.0/16"}, "allow-joins: expected a list such as"),
        ({"allow-sends": ["10.0.0.0/8"]}, r"allow-sends\[0\]: 10.0.0.0/8 is not within"),
        ({"role": "core", "upstream": True}, 'upstream is only for the role "edge"'),
        ({"ssm-map": {"232.1.0.0/16": ["2001:db8::1"]}}, "cannot send to 232.1.0.0/16"),
        ({"ssm-map": {"232.1.0.0/16": ["232.1.1.1"]}}, "232.1.1.1 cannot be a source"),
        ({"ssm-map": {"232.1.0.0/16": [f"10.0.0.{n}" for n in range(17)]}}, "limit of 16"),
        ({"groups": {"239.0.0.0/8": "denny"}}, 'did you mean "deny"'),
    ],
)
def test_a_bad_rule_is_refused_with_its_cause(config, error):
    if not config.keys() & {"ssm-map", "groups"}:
        config = {"interfaces": {"eth1": {"role": "edge", **config}}}
    with pytest.raises(BadInput, match=error):
        check_overlay(Document("r1.yml", config, {}))
