"""Tests `upstream` edges, on which the router asks for streams as an IGMP and MLD host."""

from ipaddress import IPv4Address, IPv6Address

import pytest

from lsrd.router import wire
from lsrd.services.membership.messages import MldQuery, Query, Report, RouterDiscovery
from tests.daemon.test_kernel import ip, sysctl
from tests.services.membership.test_policy import FAMILIES, MODES, edge_of, set_edge
from tests.stories import built

SSM, ANY = "232.1.1.1", "239.1.1.1"
QUERIERS = {4: (Query, IPv4Address("10.9.9.9")), 6: (MldQuery, IPv6Address("fe80::9"))}


class Provider:
    """The LAN of the host `src`, whose edge is `upstream`. It records what the router sends."""

    def __init__(self, net):
        self.net, self.heard = net, []
        set_edge(net, "src", upstream=True)
        net.run(2)
        net.taps.append(self._tap)

    def _tap(self, port, payload):
        if port.peer.attachment.node == "src" and hasattr(payload, "message"):
            frame = wire.encode(payload.message, port.attachment.mac, None)
            assert len(frame) <= 14 + port.attachment.mtu
            self.heard.append(wire.decode(frame))

    def query(self, group=None, sources=(), family=4, **fields):
        kind, address = QUERIERS[family]
        query = kind(address, group and type(address)(group), tuple(sources), **fields)
        router, edge = edge_of(self.net, "src")
        self.net.router(router).on_message(edge, bytes(6), query)

    def records(self, seconds=1.5):
        """Run, and take the records that have come, each as (version, type, number of sources)."""
        self.net.run(seconds)
        reports, self.heard = [each for each in self.heard if isinstance(each, Report)], []
        return [(m.version, r.type.name, len(r.sources)) for m in reports for r in m.records]


@pytest.mark.parametrize("mode", ["ssm", "mldp"])
@pytest.mark.parametrize(("prefix", "group", "_"), FAMILIES)
def test_a_distant_member_pulls_a_stream_until_it_leaves(virtual, mode, prefix, group, _):
    config = {"groups": {prefix: {"mode": mode, **MODES[mode]}}}
    net = virtual("src-r1-r2-r3-h1", config, ipv6=":" in group)
    provider, family = Provider(net), 6 if ":" in group else 4

    member = net.join("h1", group, source="src")
    assert provider.records() == [(3, "ALLOW", 1)] * 2
    assert [row["sources"] for row in net.show("r1", "upstream")] == [[str(member.source)]]
    provider.query(family=family)
    assert provider.records(10) == [(3, "IS_IN", 1)]

    net.leave(member)
    assert provider.records(5) == [(3, "BLOCK", 1)] * 2
    provider.query(family=family)
    assert provider.records(10) == net.show("r1", "upstream") == []


@pytest.mark.parametrize("mode", [mode for mode in MODES if mode not in ("ssm", "mldp")])
def test_a_local_member_pulls_every_source_and_the_request_ends_with_the_last_member(virtual, mode):
    net = virtual("src-r1-r2-r3-far r1-near", {"groups": {ANY: {"mode": mode, **MODES[mode]}}})
    provider = Provider(net)
    near, far = net.join("near", ANY), net.join("far", ANY)
    assert provider.records() == [(3, "TO_EX", 0)] * 2
    net.stream("src", ANY, rate=10)
    net.flows_to(near, far)

    net.leave(near)
    assert (3, "TO_IN", 1) in provider.records(5)
    assert [row["sources"] for row in net.show("r1", "upstream")] == [[str(net.address_of("src"))]]
    net.leave(far)
    net.run_until(lambda: not net.show("r1", "upstream"), within=30)


def test_the_router_is_only_a_host_there(virtual):
    net = virtual("src-r1-h1", ipv6=True)
    provider = Provider(net)
    net.join("src", ANY)
    net.run(60)
    assert provider.heard == net.show("r1", "groups") == []

    set_edge(net, "src", upstream=False)
    net.run(1)
    assert {Query, MldQuery, RouterDiscovery} <= {type(each) for each in provider.heard}
    assert net.show("r1", "groups")


def test_a_query_about_sources_is_answered_with_the_wanted_ones_only(virtual):
    net = virtual("src-r1-h1")
    provider, member = Provider(net), net.join("h1", SSM, source="src")
    provider.records()
    others = [member.source + 1, member.source + 2]

    for sources, answer in (others, []), ([member.source, *others], [(3, "IS_IN", 1)]):
        provider.query(SSM, sources, response_time=1)
        assert provider.records(1) == answer
    provider.query(SSM, others, response_time=1)
    provider.query(SSM, response_time=1)
    assert provider.records(1) == [(3, "IS_IN", 1)]


@pytest.mark.parametrize(
    ("family", "group", "version"), [(4, SSM, 1), (4, SSM, 2), (6, "ff3e::8000:1", 2)]
)
def test_an_older_querier_is_answered_in_its_version_until_it_has_gone(
    virtual, family, group, version
):
    net = virtual("src-r1-h1", ipv6=family == 6)
    provider, member = Provider(net), net.join("h1", group, source="src")
    provider.records()

    provider.query(family=family, version=version)
    assert provider.records(0.001) == [(version, "IS_EX", 0)]
    assert provider.records(125) == [(version, "IS_EX", 0)]
    net.leave(member)
    assert set(provider.records(130)) == ({(2, "TO_IN", 0)} if version == 2 else set())

    net.run(10)
    net.join("h1", group, source="src")
    assert provider.records() == [(3, "ALLOW", 1)] * 2


@pytest.mark.parametrize("how", ["stop", "reload", "allow-sends"])
def test_the_router_leaves_when_it_may_no_longer_ask(virtual, how):
    net = virtual("src-r1-h1")
    provider = Provider(net)
    net.join("h1", ANY)
    provider.records()

    if how == "stop":
        net.stop("r1")
    else:
        set_edge(net, "src", **({"upstream": False} if how == "reload" else {"allow_sends": []}))
    assert set(provider.records()) == {(3, "TO_IN", 0)}


def test_many_groups_and_sources_fit_their_frames_and_are_all_answered_in_time(virtual):
    net = virtual("src-r1-h1")
    provider, source = Provider(net), net.address_of("src")
    streams = [(source, IPv4Address(SSM) + n) for n in range(100)]
    streams += [(source + n, IPv4Address("232.2.2.2")) for n in range(200)]
    lan = edge_of(net, "h1")[1]
    joins = [{"source": str(s), "group": str(g), "interface": lan} for s, g in streams]
    net.reload("r1", {"ssm": {"joins": joins}})
    assert sum(count for _, _, count in provider.records()) == 2 * len(streams)

    provider.query(response_time=2)
    assert sum(count for _, _, count in provider.records(2)) == len(streams)


@pytest.mark.live
def test_a_snooping_linux_bridge_sends_a_stream_only_while_the_router_asks_for_it():
    upstream = {"r1": {"interfaces": {"eth1": {"role": "edge", "upstream": True}}}}
    with built("ebpf", "r1-lan src-lan r1-r2-h1", routers=upstream, ipv6=True) as net:
        sysctl(net, "lan", "ipv6/conf/br0/disable_ipv6", 0)
        ip(net, "lan", "address add fe80::1/64 dev br0 nodad")
        options = "mcast_igmp_version 3 mcast_mld_version 2 mcast_snooping 1"
        options += " mcast_query_response_interval 10 mcast_last_member_interval 10"
        ip(net, "lan", f"link set br0 type bridge {options}")
        ip(net, "lan", "link set br0 type bridge mcast_querier 1")
        set_edge(net, "h1", immediate_leave=True)
        groups = SSM, "ff3e::8000:1"
        for group in groups:
            net.stream("src", group, rate=100)
        net.run_until(lambda: not net.carried("r1", "lan"))

        members = [net.join("h1", group, source="src") for group in groups]
        net.flows_to(*members)
        for member in members:
            net.leave(member)
        net.run_until(lambda: not net.carried("r1", "lan"))
