"""Fails and mends every link and every router of a graph in turn, under two protected streams.

It runs in virtual time, with the graph's own delays and with routes that never move. A failure
lasts until the routers have noticed it and have left their old trees, and so does a repair. Only a
silent failure that is on no member's path is mended before anyone notices it.
"""

import gc
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from random import Random
from typing import NamedTuple

import networkx as nx

from lsrd.core.gc_tuning import tune_for_a_simulation
from lsrd.errors import Failure
from lsrd.modes.ssm.mrt import redundant_trees
from lsrd.scenario.lookup import host_interface
from lsrd.sim import Network
from lsrd.topology.model import NodeKind, Topology
from lsrd.topology.read import read_topology
from lsrd.traffic import ListenerTally, ProbePayload

GRAPHS = [f"topohub:topozoo/{name}" for name in ("Abilene", "Geant2012")]
"""The default graphs. topohub lacks Cogentco, so that has to be named as a file."""
GROUPS = {"standby": "232.5.0.1", "hitless": "232.6.0.1"}
CONFIG = {
    "groups": {group: {"mode": "ssm", "protection": kind} for kind, group in GROUPS.items()},
    # Most of the cost of a large network is its periodic messages, so they are rare.
    "neighbors": {"hello-interval": "10s", "hold-time": "12s"},
    "igmp": {"query-interval": "1h", "advertisement-interval": "0s"},
    "blac": {"address-interval": "1h", "lease": "3h"},
    "ssm": {"join-interval": "1m"},
}
MEMBERS, MEMBERS_IF_LARGE, LARGE = 12, 5, 100
SWITCH_TIME = 0.030
FAST, MODERATE, SLOW = 100, 8, 1
"""Datagrams a second: as a link in use fails, while the trees change, and between those times."""
NEVER = 1e9
PATIENCE = 120

Table = list[dict[str, object]]


class Arrivals(ListenerTally):
    """Keeps the times at which each of a member's datagrams was sent and has arrived."""

    def __init__(self) -> None:
        super().__init__()
        self.times: list[tuple[float, float]] = []

    def add(self, source: str, payload: bytes, now: float) -> None:
        self.times.append((ProbePayload.decode(payload).sent, now))


@dataclass
class Cost:
    """What a series of failures has cost the members of one stream."""

    judged: int = 0
    lost: int = 0
    doubled: int = 0
    outage: float = 0.0
    excess: float = 0.0
    """The most by which an outage exceeded the difference in delay and one packet interval."""

    def add(self, sent: list[float], times: list[tuple[float, float]]) -> None:
        """Count one member's arrivals. `sent` begins and ends at times when all was well."""
        position = {time: number for number, time in enumerate(sent)}
        times = [each for each in times if each[0] in position]
        first = dict(reversed(times))
        self.judged += 1
        self.lost += len(sent) - len(first)
        self.doubled += len(times) - len(first)
        ends = {sent[0]: sent[0], sent[-1]: sent[-1]}  # so that a loss at either end is an outage
        for (one, came), (other, comes) in pairwise(sorted((ends | first).items())):
            if len(between := sent[position[one] : position[other] + 1]) > 2:
                interval = max(b - a for a, b in pairwise(between))
                skew = abs((comes - other) - (came - one))
                self.outage = max(self.outage, comes - came)
                self.excess = max(self.excess, comes - came - skew - interval)


class Part(NamedTuple):
    """A link or a router, with the pairs of routers that it joins."""

    router: str | None
    links: list[tuple[str, str]]


class Sweep:
    """A network with one source, and a few members of each of its two streams."""

    def __init__(self, topology: Topology) -> None:
        self._net = net = Network(topology, config=CONFIG, convergence=NEVER, is_metered=False)
        hosts = net.plan.nodes_of(NodeKind.HOST)
        members = MEMBERS_IF_LARGE if len(net.routers) > LARGE else MEMBERS
        self._source = Random(1).choice(hosts)
        self._router_of = {
            host: host_interface(net.plan, host).segment.attachments[0].node for host in hosts
        }
        pairs = ((link.a.node, link.b.node) for link in net.plan.topology.links)
        self._graph = nx.Graph([pair for pair in pairs if set(pair) <= set(net.routers)])
        self._arrivals: dict[tuple[str, str], Arrivals] = {}
        for kind, host in product(GROUPS, self._covering_hosts(members)):
            member = net.join(host, GROUPS[kind], source=self._source)
            member.tally = self._arrivals[kind, self._router_of[host]] = Arrivals()
        self._members = {router for _, router in self._arrivals}
        self._sent: list[float] = []
        net.run(2)
        self._await_trees(self._members)

    def rows(self, what: str, how: str) -> Iterator[dict[str, object]]:
        """Fail all `links` or all `routers`, `visibly` or `silently`, and yield the costs."""
        graph, costs, in_use = self._graph, {kind: Cost() for kind in GROUPS}, 0
        if what == "links":
            parts = [Part(None, [link]) for link in graph.edges]
        else:
            parts = [Part(router, list(graph.edges(router))) for router in graph]
        for part in parts:
            in_use += (is_in_use := self._is_in_use(part))
            self._sent.clear()
            connected = self._fail_and_mend(part, how == "silently", is_in_use)
            for (kind, router), arrivals in self._arrivals.items():
                if router in connected:
                    costs[kind].add(self._sent[:-1], arrivals.times)  # the last is still in flight
                arrivals.times.clear()
        for kind, cost in costs.items():
            is_within = cost.excess <= SWITCH_TIME + 1e-6 if kind == "standby" else not cost.lost
            yield {
                "failing": f"{len(parts)} {what} {how}",
                "on a path": in_use,
                "protection": kind,
                "members judged": cost.judged,
                "lost": cost.lost,
                "doubled": cost.doubled,
                "longest outage, ms": round(1000 * cost.outage),
                "less skew and interval": round(1000 * cost.excess),
                "within the bound": is_within and not cost.doubled,
            }

    def _covering_hosts(self, most: int) -> Iterator[str]:
        """Yield hosts, each time the one whose two paths add the most links to the trees."""
        ids, root = self._net.plan.router_ids, self._router_of[self._source]
        links = self._net.router(root).services.link_state.topology.links
        trees = redundant_trees(tuple(links.items()), (ids[root],))
        uncovered = {
            host: {
                frozenset(ends)
                for path in pair.paths.values()
                for ends in pairwise([ids[router], *(hop.router for hop in path)])
            }
            for host, router in self._router_of.items()
            if router != root and (pair := trees.pair_of(ids[router]))
        }
        for _ in range(min(most, len(uncovered))):
            yield (best := max(uncovered, key=lambda host: len(uncovered[host])))
            covered = uncovered.pop(best)
            for host in uncovered:
                uncovered[host] -= covered

    def _fail_and_mend(self, part: Part, silent: bool, is_in_use: bool) -> set[str]:
        """Return the members' routers that stayed connected to the source's."""
        net, root = self._net, self._router_of[self._source]
        rest = nx.restricted_view(self._graph, [part.router], part.links)
        connected = self._members & nx.descendants(rest, root) if root in rest else set()
        rate = FAST if is_in_use else MODERATE
        self._send(rate, 0.125)  # so that the failure finds datagrams in flight
        if part.router and not silent:
            net.power_off(part.router)
        else:
            for link in part.links:
                net.cut(*link, silent=silent)
        self._send(rate, 0.125)
        if is_held := is_in_use or not silent:
            self._send_until(SLOW, lambda: not any(self._hearing(part)))
            self._await_trees(connected)
        if part.router and not silent:
            net.power_on(part.router)
        else:
            for link in part.links:
                net.repair(*link)
        self._send(MODERATE, 0.125)
        self._send_until(SLOW, lambda: all(self._hearing(part)))
        if is_held:
            self._await_trees(self._members)
        self._send(2, 1)
        return connected

    def _hearing(self, part: Part) -> Iterator[bool]:
        """Yield, for each end of the part's links, whether it takes the other end to be up."""
        net = self._net
        for one, other in (pair for link in part.links for pair in (link, link[::-1])):
            if one != part.router:
                neighbors = net.router(one).services.neighbors.lsrs
                yield any(a.id == net.plan.router_ids[other] and not a.stale for a in neighbors)

    def _statuses(self, routers: set[str]) -> Iterator[tuple[str, dict]]:
        return ((name, row) for name in routers for row in self._net.show(name, "protection"))

    def _is_in_use(self, part: Part) -> bool:
        ids = {name: str(each) for name, each in self._net.plan.router_ids.items()}
        links = [{ids[one], ids[other]} for one, other in part.links]
        return any(
            set(hop) in links
            for name, row in self._statuses(self._members)
            for colour in ("red", "blue")
            for hop in pairwise([ids[name], *row[colour]])
        )

    def _await_trees(self, routers: set[str]) -> None:
        """Wait for link state to spread, and for these routers to have only their present trees."""

        def is_settled(row: dict) -> bool:
            paths = bool(row["red"]) + bool(row["blue"])
            return len(row["carrying"]) == paths > 0 and not row["old_trees"]

        self._send(MODERATE, 0.5)
        self._send_until(MODERATE, lambda: all(is_settled(a) for _, a in self._statuses(routers)))

    def _send_until(self, rate: int, condition: Callable[[], bool]) -> None:
        deadline = self._net.now + PATIENCE
        while not condition():
            if self._net.now > deadline:
                raise Failure(f"the network had not settled {PATIENCE} s after a change")
            self._send(rate, max(0.5, 1 / rate))

    def _send(self, rate: int, seconds: float) -> None:
        count = max(1, round(rate * seconds))
        streams = [
            self._net.stream(self._source, a, rate=rate, count=count) for a in GROUPS.values()
        ]
        self._net.run(count / rate)
        self._sent += (round(time * 1e9) / 1e9 for time in streams[0].times)  # as in a datagram


def tables(*words: str) -> Iterator[Table]:
    """`words` are graphs, and perhaps one of `links` and `routers`, or `visibly` and `silently`."""
    tune_for_a_simulation()
    choices = ("links", "routers"), ("visibly", "silently")
    whats, hows = ([each for each in both if each in words] or both for both in choices)
    for graph in [each for each in words if each not in (*whats, *hows)] or GRAPHS:
        sweep = Sweep(topology := read_topology(graph))
        gc.freeze()
        for series in product(whats, hows):
            yield [{"graph": topology.name} | row for row in sweep.rows(*series)]
