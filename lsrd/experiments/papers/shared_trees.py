"""Defines the study for `lsrd reproduce shared-trees`, which measures table sizes and control
messages on CA*net while hosts come and go, as sections VII and VIII of the paper by Matrawy, Yi,
Lambadaris and Lung do.
"""

from collections import Counter
from collections.abc import Iterator
from ipaddress import IPv4Address
from random import Random
from statistics import correlation, fmean
from typing import NamedTuple

from lsrd.experiments.footprint import footprint_of
from lsrd.experiments.networks import CITIES, END_NODES, canet
from lsrd.experiments.study import Claim, Plot, Row, Run, Study, Table, Tables
from lsrd.experiments.timers import LSPS_ON_REQUEST, QUIET_SERVICES, without_refreshes
from lsrd.scenario.delivery import Member, Stream
from lsrd.sim.network import Network
from lsrd.topology.plan import Plan

CYCLE = 100.0
"""The mean on-time and off-time together, in seconds."""
SAMPLE_INTERVAL = 10.0

_USUAL = {"scheme": "MPLS", "senders": 5, "groups": 1, "rp": "Toronto"}
_RPS = {"Toronto": "toronto", "Victoria": "victoria", "beside Toronto": None}
_IN_NO_CLAIM = {"senders": 10}, {"groups": 2}, {"rp": "Victoria"}
_COUNTED = "Report", "JoinPrune", "Register", "RegisterAck", "LdpRequest", "LdpMapping"
_TIMERS = {
    "blac": {"role": "none"},
    "igmp": QUIET_SERVICES["igmp"] | {"robustness": 1, "last-member-interval": "100ms"},
    "shared": {"idle-time": "1100ms", "join-retry": "1h"},
}

_METHOD = """
The paper's Fig. 2 is not given in numbers. This network has 17 Canadian cities as access points, on
22 links that follow the country's main fibre routes, and 207 hosts dealt to them in turn. Its shape
is ours, so sizes will differ from the paper's, and trends should not.

A share of the hosts are a group's senders, and the others its receivers. Each is on and off for
exponential times, whose means add up to 100 s; the paper gives 5 s only as an example. Each starts
on with the chance that it has later. Tables are sampled every 10 s. A sender that is on sends a
datagram a second, with a TTL that ends at the second router, since only its registration is
measured. At the end, one datagram for each group checks that all receivers are served.

Control messages are IGMP reports, Join/Prunes, Registers with their answers, and LDP's Requests and
Mappings, once for each hop. A host sends each report twice, and reports are most of the messages.
Those of the hosts that are on from the start are left out, with the first tree and LSPs. Nothing is
refreshed or repeated within a run. The IP baseline is the same router code with plain-ip, and its
table is the LIB without labels. So the two tables can differ only if labels change the tree.
"""


class _Change(NamedTuple):
    """A host starts or stops sending or listening to a group."""

    time: float
    group: IPv4Address
    host: str
    sends: bool
    is_on: bool


def churn(
    scheme: str, senders: int, groups: int, rp: str, share: int, seed: int, duration: float
) -> dict[str, list[Row]]:
    """Simulate hosts that come and go, and return the mean table sizes and message rates.

    `senders` is the percentage of hosts that send. `share` is the percentage of the time for which
    a host takes part.
    """
    city = _RPS[rp]
    topology, centre = canet(city is None), f"r{CITIES.index(city) if city else len(CITIES)}"
    address = str(Plan(topology).router_ids[centre])
    ours = {"mode": "shared", "rp": address, "plain-ip": scheme == "IP"}
    config = QUIET_SERVICES | _TIMERS | {"groups": {"239.0.0.0/8": ours}}
    config = without_refreshes(config | (LSPS_ON_REQUEST if scheme == "MPLS" else {}))
    net = Network(topology, seed=seed, config=config)
    addresses = [IPv4Address("239.0.0.1") + number for number in range(groups)]
    changes = sorted(
        change
        for group in addresses
        for change in _changes(Random(f"{seed} {group}"), group, senders, share / 100, duration)
    )
    start, on, samples = net.now, dict[tuple[str, IPv4Address], Member | Stream](), []
    before = Counter[str]()
    for tick in range(int(duration / SAMPLE_INTERVAL) + 1):
        while changes and changes[0].time <= tick * SAMPLE_INTERVAL:
            net.run(max(0.0, start + changes[0].time - net.now))
            _apply(net, changes.pop(0), on)
        net.run(start + tick * SAMPLE_INTERVAL + 0.1 * (not tick) - net.now)
        if tick:
            samples.append(_sizes(net, centre) | {"active": len(on)})
        else:  # those that are on from the start did not join within the run
            before = Counter(net.messages())
    sent = Counter(net.messages()) - before
    row = {key: fmean(each[key] for each in samples) for key in samples[0]}
    rate = sum(sent[kind] for kind in _COUNTED) / duration
    row["router_messages"] = rate - sent["Report"] / duration
    row |= {"messages": rate, "messages_per_node": rate / (END_NODES * share / 100)}
    return {"runs": [row | {"served": _served(net, addresses)}]}


def _changes(
    random: Random, group: IPv4Address, senders: int, share: float, duration: float
) -> Iterator[_Change]:
    hosts = random.sample([f"h{number}" for number in range(END_NODES)], END_NODES)
    for number, host in enumerate(hosts):
        time, is_on = 0.0, random.random() < share
        while time < duration:
            if is_on or time:
                yield _Change(time, group, host, number < round(END_NODES * senders / 100), is_on)
            time += random.expovariate(1 / (CYCLE * (share if is_on else 1 - share)))
            is_on = not is_on


def _apply(
    net: Network, change: _Change, on: dict[tuple[str, IPv4Address], Member | Stream]
) -> None:
    key = change.host, change.group
    if change.is_on:
        on[key] = net.stream(*key, rate=1, ttl=2) if change.sends else net.join(*key)
    elif isinstance(ending := on.pop(key), Stream):
        ending.stop()
    else:
        net.leave(ending)


def _sizes(net: Network, centre: str) -> dict[str, float]:
    joins = {name: net.router(name).protocols["joins"].tables()["lib"] for name in net.routers}
    lib = {name: sum(1 for _ in rows()) for name, rows in joins.items()}
    at_the_rp = lib.pop(centre)
    lsg = len(net.show(centre, "lsg"))
    return {"lib_at_rp": at_the_rp, "lib_elsewhere": fmean(lib.values()), "lsg": lsg}


def _served(net: Network, groups: list[IPv4Address]) -> float | None:
    """Return the share of the remaining members that a last datagram reaches."""
    for stream in net.streams:
        stream.stop()
    net.run(1)
    hosts = [f"h{number}" for number in range(END_NODES)]
    wanted = served = 0
    for group in groups:
        members = {h for h in hosts if any(each.group == group for each in net.members_at(h))}
        sender = next(host for host in hosts if host not in members)
        wanted += len(members)
        served += len(members & footprint_of(net, sender, group, wait=1).delays.keys())
    return served / wanted if wanted else None


def study(quick: bool) -> Study:
    duration, seeds = (20.0, 2) if quick else (300.0, 20)
    shares = [5, 40, 95] if quick else [5, 20, 40, 60, 80, 95]
    variants: list[Row] = [{"senders": percent} for percent in (1, 5, 10, 20)]
    variants += [{"scheme": "IP"}, {"groups": 2}, {"groups": 3}]
    variants += [{"rp": place} for place in _RPS if place != _USUAL["rp"]]
    if quick:
        variants = [each for each in variants if each not in _IN_NO_CLAIM]
    runs = [
        Run(churn, _USUAL | variant | {"share": share, "seed": seed}, {"duration": duration})
        for variant in variants
        for share in shares
        for seed in range(1, seeds + 1)
    ]
    return Study(
        "MPLS-based Multicast Shared Trees, by Matrawy, Yi, Lambadaris and Lung",
        _METHOD,
        {"seconds": duration, "participation, %": shares, "on and off together, s": CYCLE}
        | {key: sorted({run.columns[key] for run in runs}) for key in _USUAL},
        runs,
        list(_plots()),
        _CLAIMS,
    )


def _plots() -> Iterator[Plot]:
    labels = {
        "lib_at_rp": "LIB rows at the RP",
        "lib_elsewhere": "Mean LIB rows at other routers",
        "lsg": "LSG rows at the RP",
        "messages_per_node": "Messages/s per active node",
        "messages": "Messages a second",
    }
    against_ip = ["lib_at_rp", "lib_elsewhere", "messages_per_node"]
    for varied, lines, title, first, columns in (
        ("scheme", "{scheme}", "MPLS and IP", 3, against_ip),
        ("senders", "{senders}% senders", "More senders", 6, ["lib_at_rp", "lsg", "messages"]),
        ("groups", "groups: {groups}", "More groups", 9, ["lib_at_rp", "lsg", "messages"]),
        ("rp", "RP {rp}", "The RP's place", 0, ["lib_at_rp", "messages"]),
    ):
        for number, column in enumerate(columns, first):
            name = f"fig-{number}" if first else f"rp-{column.partition('_')[0]}"
            heading = f"{title} (Fig. {number})" if first else title
            axes = ("share", "Participation, %"), (column, labels[column])
            others = {key: value for key, value in _USUAL.items() if key != varied}
            yield Plot(name, heading, "runs", *axes, lines, where=others)


def _case(tables: Tables, **changes: object) -> Table:
    return tables["runs"].where(**_USUAL | changes)


def _ratio(tables: Tables, column: str, one: Row, other: Row) -> float:
    return _case(tables, **one).mean(column) / _case(tables, **other).mean(column)


def _linearity(tables: Tables) -> float:
    points = [(share, part.mean("lib_at_rp")) for (share,), part in _case(tables).by("share")]
    return correlation([x for x, _ in points], [y for _, y in points]) ** 2


_IP, _FEW, _MANY, _THREE = {"scheme": "IP"}, {"senders": 1}, {"senders": 20}, {"groups": 3}
_CLAIMS = [
    Claim(
        "Every receiver is served",
        "assumed",
        "the least share",
        lambda t: min(t["runs"].values("served")),
        least=1,
    ),
    Claim(
        "The RP's LIB is the size of IP's table",
        "minimal difference",
        "their ratio",
        lambda t: _ratio(t, "lib_at_rp", {}, _IP),
        0.95,
        1.05,
    ),
    Claim(
        "It grows linearly with the group",
        "linear",
        "R² over the participation",
        _linearity,
        least=0.95,
    ),
    Claim(
        "Other routers' LIBs are the size of IP's",
        "not significant",
        "their ratio",
        lambda t: _ratio(t, "lib_elsewhere", {}, _IP),
        0.95,
        1.05,
    ),
    Claim(
        "Other routers hold less than the RP",
        "smaller",
        "their mean over the RP's",
        lambda t: _case(t).mean("lib_elsewhere") / _case(t).mean("lib_at_rp"),
        most=1,
    ),
    Claim(
        "MPLS needs as many messages as IP",
        "very small difference",
        "their ratio",
        lambda t: _ratio(t, "messages", {}, _IP),
        0.9,
        1.1,
    ),
    Claim(
        "So it does among routers alone",
        "not told apart",
        "their ratio without IGMP",
        lambda t: _ratio(t, "router_messages", {}, _IP),
        0.9,
        1.1,
    ),
    Claim(
        "Small groups need more messages for each node",
        "high at 5%",
        "the rate at 5% over that at 95%",
        lambda t: _ratio(t, "messages_per_node", {"share": 5}, {"share": 95}),
        least=2,
    ),
    Claim(
        "Small groups need more messages in all",
        "higher",
        "the rate at 5% over that at 95%",
        lambda t: _ratio(t, "messages", {"share": 5}, {"share": 95}),
        least=1,
    ),
    Claim(
        "More senders make the LIB slightly smaller",
        "slightly smaller",
        "its size at 20% over that at 1%",
        lambda t: _ratio(t, "lib_at_rp", _MANY, _FEW),
        0.75,
        1,
    ),
    Claim(
        "More senders make the LSG bigger",
        "bigger",
        "its size at 20% over that at 1%",
        lambda t: _ratio(t, "lsg", _MANY, _FEW),
        least=2,
    ),
    Claim(
        "More senders need more messages",
        "more",
        "the rate at 20% over that at 1%",
        lambda t: _ratio(t, "messages", _MANY, _FEW),
        least=1.05,
    ),
    Claim(
        "The LIB is proportional to the groups",
        "proportional",
        "its size with three over that with one",
        lambda t: _ratio(t, "lib_at_rp", _THREE, {}),
        2.7,
        3.3,
    ),
    Claim(
        "The LSG is proportional to the groups",
        "proportional",
        "its size with three over that with one",
        lambda t: _ratio(t, "lsg", _THREE, {}),
        2.7,
        3.3,
    ),
    Claim(
        "Messages are proportional to the groups",
        "linear",
        "the rate with three over that with one",
        lambda t: _ratio(t, "messages", _THREE, {}),
        2.7,
        3.3,
    ),
    Claim(
        "A dedicated RP needs much less",
        "much less",
        "its LIB over Toronto's",
        lambda t: _ratio(t, "lib_at_rp", {"rp": "beside Toronto"}, {}),
        most=0.5,
    ),
]
