"""Tests the daemon's view of unicast routes against a real kernel, in a namespace of its own."""

import asyncio
import json
import subprocess
import time
from contextlib import closing, contextmanager
from ipaddress import ip_address, ip_network
from pathlib import Path
from random import Random

import pytest

from lsrd.core.host import NextHop
from lsrd.daemon import netlink, routes
from lsrd.daemon.kernel import KernelMonitor
from lsrd.daemon.loop import DaemonLoop
from lsrd.lab.namespace import Namespace
from tests.needs import tool

pytestmark = pytest.mark.live

LINKS = {"a": 1, "b": 2, "c": 3}


def ip(*lines, check=True):
    words = [tool("ip"), "-json", "-force", "-batch", "-"]
    done = subprocess.run(words, input="\n".join(lines), text=True, capture_output=True)
    assert not (check and done.returncode), done.stderr
    return done.stdout


def sysctl(name, value):
    Path("/proc/sys/net", name).write_text(str(value))


def addressed(name):
    n = LINKS[name]
    return (
        f"address replace 10.0.{n}.1/24 dev {name}",
        f"address replace fd00:{n}::1/64 dev {name} nodad",
    )


def hops(*texts):
    """Return next hops from texts such as "a 10.0.1.2", or "a" for a destination on the link."""
    parts = (text.split() for text in texts)
    return {NextHop(name, *map(ip_address, gateway)) for name, *gateway in parts}


class SteppedMonitor:
    """A `KernelMonitor` on a loop that runs only when the test lets it."""

    def __init__(self, runner, kernel):
        self.kernel, self.routes, self.reports = kernel, kernel.routes, []
        self.on_routes = self.reports.append
        self._runner = runner
        self._task = runner.get_loop().create_task(
            kernel.follow(lambda: None, lambda changed: self.on_routes(changed))
        )

    def catch_up(self):
        async def run():
            deadline, calm = time.monotonic() + 30, 0
            while calm < 5:  # turns of the loop, in which waiting notifications would be read
                assert time.monotonic() < deadline
                assert not self._task.done(), self._task.result()
                calm = calm + 1 if self.kernel.is_current else 0
                await asyncio.sleep(0 if calm else 0.001)

        self._runner.run(run())

    def after(self, *lines):
        """Run commands of `ip`, and return the prefixes that are then reported as changed."""
        self.reports.clear()
        ip(*lines)
        self.catch_up()
        return {str(prefix) for report in self.reports for prefix in report}

    def lookup(self, address):
        return set(self.routes.lookup(ip_address(address)))

    def copied(self, address):
        """Look an address up in the copy of the main table, and not in the kernel."""
        found = self.kernel.main.match(ip_address(address).packed)
        return set(found[1].hops if found else ())


@contextmanager
def following(names=LINKS):
    with asyncio.Runner(loop_factory=DaemonLoop) as runner, closing(KernelMonitor()) as kernel:
        kernel.use_names(names)
        kernel.load()
        yield SteppedMonitor(runner, kernel)


@pytest.fixture
def namespace():
    """Enter a namespace with links a, b and c, whose far ends (a-far) control their carriers."""
    with closing(Namespace.create()) as made, made.entered():
        ip("link set dev lo up")
        for name in LINKS:
            add_link(name)
        yield


def add_link(name):
    ip(
        f"link add name {name} type veth peer name {name}-far",
        *(f"link set dev {each} addrgenmode none" for each in (name, f"{name}-far")),
        *(f"link set dev {each} up" for each in (f"{name}-far", name)),
        *addressed(name),
    )
    await_links()


def await_links():
    """Make the kernel act on changes of carrier now, by asking it about the links."""
    ip(*(f"link show dev {name}" for name in LINKS), check=False)


@pytest.fixture
def net(namespace):
    with following() as follower:
        yield follower


V4, V6 = "172.16.0.9", "2001:db8::9"
FORMS = {
    "gateway": (V4, ["172.16.0.0/24 via 10.0.1.2"], ["a 10.0.1.2"]),
    "default": (V4, ["default via 10.0.1.2"], ["a 10.0.1.2"]),
    "device": (V4, ["172.16.0.0/24 dev b"], ["b"]),
    "onlink": (V4, ["172.16.0.0/24 via 192.0.2.1 dev b onlink"], ["b 192.0.2.1"]),
    "ipv6 gateway": (V4, ["172.16.0.0/24 via inet6 fe80::2 dev c"], ["c fe80::2"]),
    "multipath": (
        V4,
        [
            "172.16.0.0/24 nexthop via 10.0.1.2 weight 3"
            " nexthop via inet6 fe80::2 dev c nexthop dev b"
        ],
        ["a 10.0.1.2", "c fe80::2", "b"],
    ),
    "metrics": (
        V4,
        ["172.16.0.0/24 via 10.0.1.2 metric 9", "172.16.0.0/24 via 10.0.2.2 metric 8 mtu 1400"],
        ["b 10.0.2.2"],
    ),
    "tos": (V4, ["default via 10.0.1.2", "172.16.0.0/24 tos 8 via 10.0.2.2"], ["a 10.0.1.2"]),
    **{
        kind: (V4, ["default via 10.0.1.2", f"{kind} 172.16.0.0/24"], [])
        for kind in ("blackhole", "unreachable", "prohibit", "throw")
    },
    "another table": (V4, ["172.16.0.0/24 via 10.0.1.2 table 1000"], []),
    "ipv6 default": (V6, ["::/0 via fe80::2 dev a"], ["a fe80::2"]),
    "ipv6 paths": (
        V6,
        ["2001:db8::/64 via fd00:1::2", "2001:db8::/64 via fd00:2::2"],
        ["a fd00:1::2", "b fd00:2::2"],
    ),
    "ipv6 blackhole": (V6, ["::/0 via fd00:1::2", "blackhole 2001:db8::/64"], []),
}


def test_a_route_in_each_form_is_read_from_a_notification_and_from_a_dump(net):
    for form, (address, added, expected) in FORMS.items():
        assert net.lookup(address) == set(), form

        changed = net.after(*(f"route append {each}" for each in added))

        assert net.lookup(address) == net.copied(address) == hops(*expected), form
        assert not expected or str(ip_network(address)) in changed, form
        with following() as later:
            assert later.lookup(address) == later.copied(address) == hops(*expected), form
        net.after(*(f"route del {each}" for each in added))
        assert net.copied(address) == set(), form


def test_a_route_with_an_encapsulation_leads_to_its_gateway():
    """This machine's kernel may have no encapsulations, so here is one in the kernel's format."""
    body = bytes.fromhex(
        "02180000 fe030001 00000000"  # IPv4, /24, main table, unicast
        "08000100 ac100000"  # to 172.16.0.0
        "0c001680 08000100 00064100"  # RTA_ENCAP with label 100
        "06001500 01000000"  # RTA_ENCAP_TYPE is MPLS
        "08000500 0a000102 08000400 07000000"  # via 10.0.1.2, on link 7
    )

    key, route = netlink.read_route(body)

    assert key == bytes([172, 16, 0, 0, 24])
    assert [hop[:2] for hop in route.hops] == [(7, bytes([10, 0, 1, 2]))]


@pytest.mark.parametrize("compat", [1, 0])
def test_next_hop_objects_are_followed_as_they_are_replaced_and_removed(net, compat):
    sysctl("ipv4/nexthop_compat_mode", compat)

    def leads_to(*expected):
        table = net.routes.table().get(ip_network("172.16.0.0/24"), ())
        return net.lookup(V4) == set(table) == hops(*expected)

    net.after(
        "nexthop add id 1 via 10.0.1.2 dev a",
        "nexthop add id 2 via 10.0.2.2 dev b",
        "nexthop add id 9 group 1/2",
        "route add 172.16.0.0/24 nhid 9",
    )
    assert leads_to("a 10.0.1.2", "b 10.0.2.2")
    assert "172.16.0.0/24" in net.after("nexthop replace id 2 via 10.0.3.2 dev c")
    assert leads_to("a 10.0.1.2", "c 10.0.3.2")
    net.after(
        "link set dev a-far down", "link show dev a", "link set dev a-far up", "link show dev a"
    )
    assert leads_to("c 10.0.3.2")
    net.after("nexthop del id 2")
    assert leads_to()
    net.after("nexthop add id 9 via 10.0.1.2 dev a")
    assert leads_to()


def test_a_route_whose_link_has_no_carrier_is_passed_over(net):
    net.after("route add 172.16.0.0/24 via 10.0.1.2", "route add default via 10.0.2.2 metric 7")
    assert net.lookup(V4) == hops("a 10.0.1.2")

    assert f"{V4}/32" in net.after("link set dev a-far down", "link show dev a")
    assert (net.lookup(V4), net.routes.metric(ip_address(V4))) == (hops("b 10.0.2.2"), 7)
    net.after("link set dev a-far up", "link show dev a")
    assert net.lookup(V4) == hops("a 10.0.1.2")


def test_peer_and_secondary_addresses(net):
    changed = net.after(
        "address add 10.0.1.7/24 dev a",
        "address add 192.0.2.1 peer 192.0.2.200/32 dev b",
        "address add 192.0.2.2 peer 198.51.100.0/24 dev b",
    )

    def addresses(name):
        return list(map(str, net.kernel.addresses_of(net.kernel.link_named(name))[0]))

    assert addresses("a") == ["10.0.1.1/24", "10.0.1.7/24"]
    assert addresses("b") == ["10.0.2.1/24", "192.0.2.1/32", "192.0.2.2/32"]
    assert net.lookup("192.0.2.200") == net.lookup("198.51.100.5") == hops("b")
    assert net.lookup("10.0.1.7") == net.lookup("192.0.2.1") == set()
    assert {"10.0.1.7/32", "192.0.2.1/32"} <= changed


def test_an_ipv6_route_by_an_ipv4_gateway_follows_the_route_to_that_gateway(net):
    net.after(
        "route add 172.16.0.0/24 via 10.0.1.2",
        f"route add 2001:db8::/64 via ::ffff:{V4} dev c onlink",
    )
    assert net.lookup(V6) == hops("a 10.0.1.2")

    assert f"{V6}/128" in net.after("route replace 172.16.0.0/24 via 10.0.2.2")
    assert net.lookup(V6) == hops("b 10.0.2.2")


def test_policy_rules_are_followed_unless_they_lead_away_from_the_routers_interfaces(namespace):
    with following(["a", "b"]) as net:
        net.after("route add default via 10.0.1.2", "route add default via 10.0.2.2 table 1000")
        assert net.lookup(V4) == hops("a 10.0.1.2")

        assert net.after("rule add to 172.16.0.0/16 table 1000") == {f"{V4}/32"}
        assert net.lookup(V4) == hops("b 10.0.2.2")
        assert net.after("route replace default via 10.0.3.2 table 1000") == {f"{V4}/32"}
        assert net.lookup(V4) == hops("a 10.0.1.2")


def test_next_hops_use_the_configs_name_even_if_that_is_an_altname(namespace):
    with following(["uplink"]) as net:
        assert net.lookup("10.0.1.2") == hops("a")

        net.after("link property add dev a altname uplink")

        assert net.lookup("10.0.1.2") == hops("uplink")


def test_an_event_that_changes_no_best_route_is_not_reported(net):
    net.after("route add 172.16.0.0/24 via 10.0.1.2")
    assert net.lookup(V4)
    sources = net.routes.sources(frozenset("c"))

    net.after(
        "route replace 172.16.0.0/24 via 10.0.1.2 proto 99",
        "route add 172.16.0.0/24 via 10.0.2.2 metric 5",
        "link set dev a promisc on",
        "link set dev b mtu 1400",
    )

    assert net.reports == []
    assert net.routes.sources(frozenset("c")) is sources


def test_with_too_many_addresses_to_watch_any_change_is_reported_as_all(net, monkeypatch):
    monkeypatch.setattr(routes, "MAX_WATCHED", 2)
    assert not any(net.lookup(f"172.16.0.{n}") for n in range(1, 4))

    ip("route add 172.16.0.3 via 10.0.1.2")
    net.catch_up()

    assert net.reports == [None]
    assert net.lookup("172.16.0.3") == hops("a 10.0.1.2")


def many(verb, gateway, count=3000):
    if ":" in gateway:
        return [f"route {verb} 2001:db9:{n:x}::/48 via {gateway}" for n in range(count)]
    return [f"route {verb} 172.20.{n >> 8}.{n & 255} via {gateway}" for n in range(count)]


@pytest.mark.parametrize(
    ("address", "old", "new"), [(V4, "10.0.1.2", "10.0.2.2"), (V6, "fd00:1::2", "fd00:2::2")]
)
def test_a_repair_is_reported_before_a_storm_is_read_even_if_its_notification_is_lost(
    namespace, monkeypatch, address, old, new
):
    monkeypatch.setattr(netlink, "_BUFFER", 1 << 20)
    monkeypatch.setattr("lsrd.daemon.kernel.SLICE", 0.0005)
    ip(*many("add", old), f"route add {address} via {old}")
    with following() as net:
        assert net.lookup(address) == hops(f"a {old}")
        seen = []
        net.on_routes = lambda changed: seen.append((net.lookup(address), net.copied(address)))

        ip("link set dev a down", *many("add", new), f"route add {address} via {new}")
        net.catch_up()

        assert seen[0] == (hops(f"b {new}"), set())
        assert seen[-1] == (hops(f"b {new}"), hops(f"b {new}"))
        with following() as later:
            assert net.kernel.main.best == later.kernel.main.best


def test_a_new_address_a_lost_carrier_and_an_unrelated_link_cost_no_dump(net, monkeypatch):
    net.after(*many("add", "10.0.1.2", 10))
    monkeypatch.delattr(netlink, "dump_main_table")

    assert "10.7.0.0/24" in net.after("address add 10.7.0.1/24 dev a")
    assert "172.20.0.9/32" in net.after("link set dev a-far down", "link show dev a")
    assert not net.after("link add name d up type veth", "link del dev d")


def test_a_dump_that_a_change_disturbs_is_made_again(namespace, monkeypatch):
    dump = netlink._dump

    def disturbed(*request):
        monkeypatch.undo()
        yield next(dump(*request))._replace(flags=netlink._NLM_F_DUMP_INTR)

    monkeypatch.setattr(netlink, "_dump", disturbed)
    assert {link.name for link in netlink.dump_links()} > set(LINKS)


def test_a_kernel_without_ipv6_has_only_the_rules_of_ipv4(namespace, monkeypatch):
    monkeypatch.setattr(netlink.socket, "AF_INET6", netlink.socket.AF_APPLETALK)  # it has no rules

    assert {rule.version for rule in netlink.dump_rules()} == {4}


PREFIXES = {
    4: ["0.0.0.0/0", "172.16.0.0/16", "172.16.0.0/24", "172.16.0.9/32", "172.16.1.0/24"],
    6: ["::/0", "2001:db8::/32", "2001:db8::/64", "2001:db8::9/128", "2001:db8:1::/64"],
}
PROBES = [
    *("8.8.8.8", "172.16.9.9", "172.16.0.8", V4, "172.16.1.1", "10.0.1.2"),
    *("2001:db9::1", "2001:db8:9::1", "2001:db8::8", V6, "2001:db8:1::1", "fd00:1::2"),
]


def random_change(random):
    """Return a random `ip` command, which the kernel may refuse."""
    version, name = random.choice([4, 6]), random.choice(list(LINKS))

    def way():
        name, host = random.choice(list(LINKS)), random.choice([2, 3])
        if version == 6:
            return f"via {random.choice([f'fd00:{LINKS[name]}:', 'fe80:'])}:{host} dev {name}"
        # Linux would not notice that an IPv6 gateway's link had no carrier, but c always has one.
        forms = [f"via 10.0.{LINKS[name]}.{host} dev {name}", f"via inet6 fe80::{host} dev c"]
        return random.choice([*forms, f"via 192.0.2.{host} dev {name} onlink", f"dev {name}"])

    def number():
        return 10 * version + random.randrange(3)

    prefix = random.choice(PREFIXES[version])
    verb, metric = random.choice(["prepend", "append", "replace"]), random.randrange(1, 3)
    # Among default routes and IPv6 routes of one metric, the kernel goes by ARP and by turns.
    apart = metric if version == 4 and prefix != "0.0.0.0/0" else None
    if prefix == "0.0.0.0/0":
        verb, metric = "replace", 1
    special = f"{verb if apart else 'replace'} {{}} metric {apart or (1 if version == 4 else 3)}"
    group = 10 * version + 5
    choices = {
        f"route {verb} {prefix} metric {metric} {way()}": 8,
        f"route {verb} {prefix} metric {metric} nexthop {way()} nexthop {way()}": 5,
        f"route {verb} {prefix} metric {metric} {way()} src 10.0.{LINKS[name]}.1": 1,
        f"route {special.format(prefix)} nhid {random.choice([number(), group])}": 5,
        f"route {special.format(random.choice(['blackhole ', 'throw ']) + prefix)}": 1,
        f"route del {prefix}": 4,
        f"route del {prefix} {way()}": 3,
        f"nexthop replace id {number()} {way().replace('inet6 ', '')}": 6,
        f"nexthop replace id {group} group {number()}/{number()}": 4,
        f"nexthop del id {number()}": 0.5,
        f"link set dev {name} down": 0.6,
        f"link set dev {name}-far down": 0 if name == "c" else 1,
        "\n".join([f"link set dev {name} up", f"link set dev {name}-far up", *addressed(name)]): 5,
        f"address del 10.0.{LINKS[name]}.1/24 dev {name}": 0.6,
    }
    return random.choices(list(choices), list(choices.values()))[0] + f"\nlink show dev {name}"


def kernels_answers():
    """Return, for each of the probes, iproute2's reading of the route that the kernel picks."""
    asked = (f"route get fibmatch {address}\nlink show dev lo" for address in PROBES)
    answers = [set()]
    for route in (
        each for line in ip(*asked, check=False).splitlines() for each in json.loads(line)
    ):
        if "ifname" in route:  # it marks the end of an answer, since an error prints nothing
            answers.append(set())
        for path in route.get("nexthops") or [route]:
            if "dev" in path and not {"dead", "linkdown"} & set(path["flags"]):
                gateway = path.get("gateway") or path.get("via", {}).get("host")
                answers[-1].add(NextHop(path["dev"], gateway and ip_address(gateway)))
    return zip(PROBES, answers[:-1], strict=True)


def kernels_routes(address):
    words = [tool("ip"), f"-{ip_address(address).version}", "route", "show", "match", address]
    return subprocess.check_output(words, text=True)


def sources_by_definition(kernel, edges):
    best = {routes.prefix_of(key): each.hops for key, each in kernel.main.best.items()}
    homes = {p: min(edges & {hop.interface for hop in h}, default=None) for p, h in best.items()}
    wider = [prefix for prefix, home in homes.items() if home]
    return {
        prefix: home
        for prefix, home in homes.items()
        if any(prefix.version == each.version and prefix.subnet_of(each) for each in wider)
    }


@pytest.mark.parametrize("seed", range(2))
def test_random_changes_leave_the_same_answers_as_the_kernel_gives(net, seed):
    for family in "ipv4", "ipv6":  # so that the kernel, too, passes over links with no carrier
        for name in "all", *LINKS:
            sysctl(f"{family}/conf/{name}/ignore_routes_with_linkdown", 1)
    random, told = Random(seed), {address: net.lookup(address) for address in PROBES}

    def on_routes(changed):
        for address in PROBES:
            if any(ip_address(address) in prefix for prefix in changed):
                told[address] = net.lookup(address)

    net.on_routes = on_routes
    for _ in range(25):
        changes = [random_change(random) for _ in range(random.randrange(1, 16))]
        sysctl("ipv4/nexthop_compat_mode", random.randrange(2))
        ip(*changes, check=False)
        net.catch_up()
        print(*(change.rpartition("\n")[0] for change in changes), "", sep="\n")

        sysctl("ipv4/nexthop_compat_mode", 1)  # or iproute2 would show no hops
        for address, theirs in kernels_answers():
            ours = told[address], net.copied(address)
            assert ours == (theirs, theirs), f"{address}, with\n{kernels_routes(address)}"
        edges = frozenset(random.choice(["a", "a", "ab", "c"]))
        assert net.routes.sources(edges) == sources_by_definition(net.kernel, edges)
