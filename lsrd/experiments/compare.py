"""Defines the experiment behind `lsrd compare`.

It simulates each mode with the same topologies, members and seeds, and measures tree cost, state,
signalling, join time and repair time.
"""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from random import Random
from statistics import fmean

from lsrd.errors import Failure
from lsrd.experiments.footprint import Footprint, footprint_of
from lsrd.experiments.preparation import hosts_of, with_random_hosts
from lsrd.experiments.reference import Reference
from lsrd.experiments.study import Plot, Row, Run, Study
from lsrd.experiments.timers import LSPS_ON_REQUEST, UPKEEP, with_static_blac
from lsrd.forwarding.entry import Label
from lsrd.scenario.delivery import Member, Stream
from lsrd.scenario.lookup import host_interface
from lsrd.scenario.modes import default_centre, group_range, mode_named
from lsrd.scenario.network import GROUP
from lsrd.sim.network import Network
from lsrd.topology.model import Link, Topology
from lsrd.topology.plan import Plan
from lsrd.topology.routing import Routing

SETTLE_TIME, TIMEOUT = 3.0, 10.0
RATE, PAYLOAD = 200, 64
MOST_FOR_ALL_LSPS = 100
"""With more routers than this, an LSP for every route takes too long to simulate, and so LSPs are
set up on request.

The simulator's own default changes sooner, at `lsrd.sim.settings.LARGE`, to start quickly. Here the
choice is part of the method: LSPs on request add to the measured messages and times, so it is put
off as long as possible, and another limit would make earlier comparisons incomparable.
"""

MEASURES = {
    "tree_cost": "Tree cost",
    "max_stress": "Copies on the worst link",
    "delay_ms": "Mean delay, ms",
    "labels": "Labels, over all routers",
    "core_state": "Entries at core routers",
    "edge_state": "Entries at edge routers",
    "messages": "Control messages",
    "join_ms": "Join time, ms",
    "repair_ms": "Repair time, ms",
    "copies": "Copies of a datagram, over all core links",
    "header_bytes": "Header bytes on a copy",
}

_METHOD = """
The seed picks the routers with hosts, the source and the members, which are the same for every
mode. The RP, core or manager, and the BLAC, is the edge router with the most links, unless one is
named. Hellos and IGMP queries are 4 h apart. Up to 100 routers, LDP has made every LSP beforehand,
as it does by default. Among more they are made on request, which adds to the messages and the times
of the modes that use them.

All members but one join, and the source starts. After 3 s the last joins, and its wait for a
datagram is the join time. Messages are those sent until 1 s later, once for each hop, and without
Hellos, IGMP and the like. Then one datagram is followed for its cost, stress, delay and
headers, and the group's labels and forwarding entries are counted. The labels of LSPs and of BIER's
table, which serve all groups, are counted apart.

Last, a link of the tree is cut, if the network can do without one, and unicast routes follow within
100 ms. The repair time is the longest gap at any member. Both times are good to 5 ms. A
protected stream's cut link may be on either of its trees, and the copies and state of both count.
"""


def measure_mode(
    topology: str,
    mode: str,
    members: int,
    seed: int,
    network: Topology,
    share: float,
    rp: str | None,
) -> dict[str, list[Row]]:
    """Simulate one mode once, as `_METHOD` describes, and return its row of measures."""
    rp = rp and network.name_of(rp)
    network = with_random_hosts(network, share, seed, rp)
    plan, random = Plan(network), Random(f"{seed} members")
    centre = plan.router_ids[rp] if rp else default_centre(network)
    source, *hosts = random.sample(hosts_of(network), len(hosts_of(network)))[: members + 1]
    groups = group_range(mode, lambda: centre)
    config = with_static_blac(centre) | {"groups": {str(GROUP): groups}}
    kind = mode_named(mode).range_type
    if kind and kind.model_validate(groups).needs_lsps:
        is_large = len(plan.router_ids) > MOST_FOR_ALL_LSPS
        config["ldp"] = LSPS_ON_REQUEST["ldp"] | ({} if is_large else {"setup": "control-driven"})
    net = Network(network, seed=seed, config=config)
    before = Counter(net.messages())
    for host in hosts[:-1]:
        net.join(host, source=source)
    net.run(1)
    net.stream(source, rate=2)
    net.run(SETTLE_TIME)
    join_time = _join_time(net, source, hosts[-1])
    sent = Counter(net.messages()) - before
    footprint = footprint_of(net, source, GROUP, size=PAYLOAD)
    root, *routers = (
        host_interface(net.plan, h).segment.attachments[0].node for h in (source, *hosts)
    )
    row = {
        **footprint.row(Reference(net.plan), root, routers),
        "served": len(footprint.delays) / members,
        "delay_ms": 1000 * fmean(footprint.delays.values()) if footprint.delays else None,
        **_state(net),
        "messages": sum(count for name, count in sent.items() if name not in UPKEEP),
        "join_ms": join_time,
    }
    link = _redundant_link(net, footprint, Random(f"{seed} cut"))
    row |= {"cut_link": link and str(link), "repair_ms": link and _repair_time(net, source, link)}
    row |= {"copies": footprint.copies.total(), "header_bytes": footprint.header_bytes(PAYLOAD)}
    if row["served"] < 1:  # otherwise a tree that reaches nobody would score best
        row = dict.fromkeys(row) | {"served": row["served"]}
    return {"runs": [row]}


def _wait_for(net: Network, condition: Callable[[], object]) -> bool:
    with suppress(Failure):
        net.run_until(condition, TIMEOUT)
        return True
    return False


def _join_time(net: Network, source: str, host: str) -> float | None:
    """Return the milliseconds from a host's join to its first datagram, or None if none comes.

    The host joins only once the stream has reached all the other members.
    """
    stream = net.stream(source, rate=RATE)
    _wait_for(net, lambda: all(member.heard(stream) for member in net.members))
    net.run(0.1)
    member, joined = net.join(host, source=source), net.now
    _wait_for(net, lambda: member.heard(stream))
    stream.stop()
    net.run(max(0.0, joined + 1 - net.now))
    heard = member.heard(stream)
    return 1000 * (heard.first_arrival - joined) if heard else None


def _state(net: Network) -> Row:
    """Count the labels and the forwarding entries of all routers."""
    counts = Counter[str]()
    for name in net.routers:
        host = net.router(name).host
        for entry in host.table:
            is_a_label = isinstance(entry.id, Label)
            counts["labels" if entry.group else "lsp_labels"] += is_a_label
            counts["edge_state" if host.has_edges else "core_state"] += bool(entry.group)
    return {key: counts[key] for key in ("labels", "lsp_labels", "core_state", "edge_state")}


def _redundant_link(net: Network, tree: Footprint, random: Random) -> Link | None:
    """Choose a link of the tree whose loss does not partition the network.

    The links are tried in the same order for every mode, so that most modes lose the same one.
    """
    links, used = net.plan.topology.links, {port.link for port in tree.copies}
    candidates = (link for link in random.sample(links, len(links)) if link in used)
    redundant = (link for link in candidates if len(Routing(net.plan, [link]).domains()) == 1)
    return next(redundant, None)


def _repair_time(net: Network, source: str, link: Link) -> float | None:
    """Cut the link, and return the longest gap at any member in milliseconds."""
    stream = net.stream(source, rate=RATE)
    if not _wait_for(net, lambda: all(member.heard(stream) for member in net.members)):
        return None
    net.cut(str(link.a), str(link.b))
    net.run(2 * net.convergence)
    number = stream.sent
    if not _wait_for(net, lambda: all(_has_reached(m, stream, number) for m in net.members)):
        return None
    return 1000 * max(heard.longest_gap for m in net.members if (heard := m.heard(stream)))


def _has_reached(member: Member, stream: Stream, number: int) -> bool:
    heard = member.heard(stream)
    return bool(heard and heard.last >= number)


def study(
    networks: dict[str, Topology],
    modes: list[str],
    sizes: dict[str, list[int]],
    seeds: int,
    share: float,
    rp: str | None,
    parameters: Row,
) -> Study:
    """Return the comparison, with a run for each topology, group size, mode and seed."""
    runs = [
        Run(
            measure_mode,
            {"topology": name, "mode": mode, "members": size, "seed": seed},
            {"network": network, "share": share, "rp": rp},
        )
        for name, network in networks.items()
        for size in sizes[name]
        for mode in modes
        for seed in range(1, seeds + 1)
    ]
    x = "members", "Members"
    plots = [
        Plot(column.replace("_", "-"), "", "runs", x, (column, label), "{mode}", "{topology}")
        for column, label in MEASURES.items()
    ]
    return Study("The modes compared", _METHOD, parameters, runs, plots)
