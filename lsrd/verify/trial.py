"""Generates a trial of `lsrd verify` from a seed: a network, its config, traffic and faults.

The order of the random draws decides what each seed means, and tests name seeds that once found a
bug. Customers' routers, policy and the other keys of edges have random draws of their own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from ipaddress import ip_address
from itertools import combinations
from random import Random
from typing import NamedTuple

from lsrd import traffic
from lsrd.config.reader import merge_configs
from lsrd.forwarding.entry import Protection, Role
from lsrd.scenario.lookup import host_interface
from lsrd.scenario.modes import group_range
from lsrd.sim.customer.settings import CustomerSettings
from lsrd.topology.model import NodeKind, Topology
from lsrd.topology.plan import Plan
from lsrd.topology.sketch import from_sketch
from lsrd.trees.mode import Keys, Mode, installed_modes, mode_choices
from lsrd.trees.rendezvous.mode import RendezvousMode
from lsrd.verify.customers import PIM_TIMERS, customer_settings, with_customers
from lsrd.verify.policy import Rule, random_rules
from lsrd.verify.reachability import accesses
from lsrd.verify.route_forms import RouteForm, with_secondary_addresses

FAULT_TIME = 15.0
PROTECTED_HOLD_TIME = 4.5
"""Seconds after which a silent failure is noticed, in a trial with protection."""

Event = Keys

_GROUPS = "239.1.1.1", "239.1.1.2"
_DUAL_STACK_GROUPS = "ff0e::1", "239.1.1.2"
_TIMERS = {
    # These timers decide how long a loss goes unnoticed. They are short, so that a network
    # settles long before a wrong Prune would expire.
    "igmp": {"query-interval": "3s", "response-interval": "1s"},
    "mld": {"query-interval": "3s", "response-interval": "1s"},
    "neighbors": {"grace-time": "2s"},
    "blac": {"idle-time": "5s", "lease": "9s"},
}
_PROTECTED_TIMERS = {
    # Such a trial has a further phase, so it saves on the messages that have no bearing on it.
    "neighbors": {"hello-interval": "2s", "hold-time": f"{PROTECTED_HOLD_TIME}s"},
    "blac": {"address-interval": "1m", "lease": "3m"},
    "igmp": {"advertisement-interval": "0s"},
    "mld": {"advertisement-interval": "0s"},
    "ssm": {"join-interval": "2s"},
}
_SLOW_DELAYS = {
    None: ["100ms", "300ms"],
    # A protected stream's paths may differ only by so much: 2 s and 250 ms.
    Protection.HITLESS: ["50ms", "100ms"],
    Protection.STANDBY: ["20ms"],
}


class Trial(NamedTuple):
    """One random network, and the scenario that is played on it."""

    sketch: str
    topology: Topology
    scenario: Keys
    """In the format of a scenario file. At its end, every router that has power runs its daemon."""
    mode: str
    centres: list[str]
    """The routers that are RPs, cores or managers. A partition is served only if it has one."""
    route_forms: dict[str, RouteForm]
    """How each router's routes are written. Routers not listed have them as a lab writes them."""
    customers: dict[str, CustomerSettings]
    rules: list[Rule]
    """The policy, which the scenario's configs and reloads also hold."""
    protection: Protection | None


def trial_of(seed: int, modes: list[str], ipv6: bool = False, plain_edges: bool = False) -> Trial:
    """Return a seed's trial, in one of these modes or variants.

    `ipv6` only makes one of its groups IPv6. With `plain_edges`, the edges have only hosts, and no
    keys but their role.
    """
    addresses = _DUAL_STACK_GROUPS if ipv6 else _GROUPS
    random, for_edges = Random(seed), Random(f"{seed} edges")
    mode, variant = mode_choices()[random.choice(modes)]
    protection = Protection(variant["protection"]) if "protection" in variant else None
    routers = [f"r{n}" for n in range(1, random.randint(4, 7 if protection else 9) + 1)]
    hosts = random.randint(3, 7 if mode.has_stateless_core else 5)
    edges = list(_edge_links(random, routers, hosts))
    if for_edges.random() < 0.25 and not (plain_edges or mode.carries_broadcasts):
        edges = list(with_customers(for_edges, edges, routers))
    sketch = " ".join([*_core_links(random, routers), *edges])
    topology = from_sketch(sketch, f"seed {seed}")
    with_hosts = [name for name in routers if any(name in link.split("-") for link in edges)]
    plan = Plan(topology)
    ids = {name: str(address) for name, address in plan.router_ids.items()}
    rp_needs_an_edge = mode.has_stateless_core and issubclass(mode, RendezvousMode)
    groups, centres = _range(random, mode, with_hosts if rp_needs_an_edge else routers, ids)
    groups |= variant
    events = [*_traffic(random, topology, mode, addresses)]
    events += _faults(random, topology, routers, centres)
    style = random.choice(["elected", "elected", "elected", "designated", "default", "static"])
    if style == "static":  # a partition without the static BLAC would get no labels
        events += _repairs(events)
    scenario: Keys = {
        "duration": _seconds(FAULT_TIME),
        "network": {"delay": f"{random.choice([1, 5, 20])}ms", "loss": _loss(random)},
        "config": _config(random, mode, groups, addresses),
        "routers": {name: {"blac": keys} for name, keys in _blac_configs(random, routers, style)},
        "events": [event | {"at": _seconds(at)} for at, event in sorted(events, key=_time)],
    }
    if mode.sends_pim_joins and random.random() < 0.3:
        # One router takes no labelled Joins, so its links carry plain Joins and plain IP.
        scenario["routers"][random.choice(routers)]["neighbors"] = {"labelled-joins": False}
    _add_hard_links(random, plan, scenario, _SLOW_DELAYS[protection])
    if protection:
        scenario["config"] = merge_configs(scenario["config"], _PROTECTED_TIMERS)
        for name in (each for each in routers if each not in with_hosts):  # they need no such key
            _configure(scenario, name, {"groups": {a: {"protection": None} for a in addresses}})
    if key := mode.router_number_key:  # spread out, so that BIER needs several sets
        numbers = Random(f"{seed} numbers").sample(range(1, 300), len(with_hosts))
        for name, number in zip(with_hosts, numbers, strict=True):
            _configure(scenario, name, {mode.name: {key: number}})
        for name in (each for each in routers if each not in with_hosts):  # they need no range
            _configure(scenario, name, {"groups": dict.fromkeys(addresses)})
    forms = {name: random.choice(list(RouteForm)) for name in routers if random.random() < 0.4}
    if RouteForm.SECONDARY in forms.values():
        topology = with_secondary_addresses(topology)
    customers = {name: customer_settings(for_edges) for name in plan.nodes_of(NodeKind.PIM)}
    if customers:
        scenario["config"]["pim"] = PIM_TIMERS
        scenario["events"] += _joins_in_sites(for_edges, plan, scenario["events"], mode)
    rules = []
    if not plain_edges and for_edges.random() < 0.4:
        rules = _add_policy(for_edges, plan, scenario, mode, groups)
    if not plain_edges and for_edges.random() < 0.3:
        _add_iptv_keys(for_edges, Plan(replace(topology, dual_stack=ipv6)), scenario, mode)
    return Trial(
        sketch, topology, scenario, mode.name, centres, forms, customers, rules, protection
    )


def _joins_in_sites(
    random: Random, plan: Plan, events: list[Event], mode: type[Mode]
) -> list[Event]:
    """Return joins that make most hosts near customers' routers want one and the same stream.

    That is what makes routers on a LAN compete, and chance alone seldom brings it about.
    """
    stream = random.choice([each for each in events if "stream" in each and "count" not in each])
    wish = {
        "group": stream["group"],
        **({"source": stream["stream"]} if mode.is_source_specific else {}),
    }
    return [
        {"join": host, **wish, "at": _seconds(random.uniform(0, FAULT_TIME))}
        for host in plan.nodes_of(NodeKind.HOST)
        if host_interface(plan, host).segment.has_pim_router and random.random() < 0.7
    ]


def _add_policy(
    random: Random, plan: Plan, scenario: Keys, mode: type[Mode], group_range: Keys
) -> list[Rule]:
    """Add a random policy to the routers' configs and reloads, and return its rules."""
    groups = (
        [str(traffic.BROADCAST)] if mode.carries_broadcasts else [*scenario["config"]["groups"]]
    )
    ports = accesses(plan, (each.attachments for each in plan.segments)).values()
    distinct = [list(each) for each in dict.fromkeys(map(tuple, ports))]
    deniers = [] if mode.carries_broadcasts else plan.nodes_of(NodeKind.LSR)
    rules = []
    for rule in random_rules(random, distinct, groups, deniers, FAULT_TIME):
        keys = rule.as_config(groups, group_range)
        if rule.at < 0:
            _configure(scenario, rule.router, keys)
            rules.append(rule)
        elif (at := _next_running(scenario, rule.router, round(rule.at, 3))) is not None:
            scenario["events"].append({"reload": rule.router, "config": keys, "at": _seconds(at)})
            rules.append(rule._replace(at=at))
    return rules


def _next_running(scenario: Keys, router: str, at: float) -> float | None:
    """Return the first time from `at` on when a router's daemon runs, if there is one."""
    is_running = True
    for event in sorted(scenario["events"], key=_event_time):
        if is_running and _event_time(event) > at:
            break
        if router in (event.get("kill"), event.get("stop"), event.get("power-off")):
            is_running = False
        elif router in (event.get("start"), event.get("power-on")):
            is_running, at = True, max(at, _event_time(event))
    return at if is_running else None


def _add_iptv_keys(random: Random, plan: Plan, scenario: Keys, mode: type[Mode]) -> None:
    """Set `immediate-leave` and `upstream` on some edges, and let some hosts rely on `ssm-map`."""
    hosts: list[str] = []
    for segment in (e for e in plan.segments if e.role is Role.EDGE and not e.has_pim_router):
        *ports, host = segment.attachments
        hosts.append(host.node)
        if is_upstream := random.random() < 0.2:  # such an edge serves no members
            others = (
                e for e in scenario["events"] if host.node not in (e.get("join"), e.get("leave"))
            )
            scenario["events"] = list(others)
        upstream = {"upstream": True, "pim": len(ports) > 1}  # only Hellos can elect one of several
        for port in ports:
            keys = upstream if is_upstream else {"immediate-leave": random.random() < 0.7}
            _configure(scenario, port.node, {"interfaces": {port.name: {"role": "edge", **keys}}})
    if not mode.is_source_specific:
        return
    boxes = [each for each in hosts if random.random() < 0.5]
    for event in scenario["events"]:
        if event.get("join") in boxes:
            del event["source"]
    senders = [*dict.fromkeys(event["stream"] for event in scenario["events"] if "stream" in event)]
    scenario["config"]["ssm-map"] = {
        group: [
            str(host_interface(plan, host).address_for(ip_address(group)))
            for host in random.sample(senders, random.randint(1, len(senders)))
        ]
        for group in scenario["config"]["groups"]
    }


def _configure(scenario: Keys, router: str, keys: Keys) -> None:
    scenario["routers"][router] = merge_configs(scenario["routers"][router], keys)


def _add_hard_links(random: Random, plan: Plan, scenario: Keys, slow: list[str]) -> None:
    """Make the links slow in some trials, and let some of the cut links keep their carrier.

    An edge link that has failed silently is repaired at the end. Its router keeps its connected
    route, so no protocol could tell that the hosts there are unreachable.
    """
    if random.random() < 0.15:
        scenario["network"]["delay"] = random.choice(slow)
    for event in list(scenario["events"]):
        if "cut" in event and (kind := random.choice([None, None, None, "silent", "one-way"])):
            node, interface = event["cut"][0].split(":")
            event |= {"cut": random.sample(event["cut"], 2), kind: True}
            if plan.interfaces[node][interface].role is Role.EDGE:
                scenario["events"].append({"repair": event["cut"], "at": _seconds(FAULT_TIME)})


def _core_links(random: Random, routers: list[str]) -> Iterator[str]:
    """Yield a random spanning tree and extra links, with costs that leave equal-cost paths."""
    order = random.sample(routers, len(routers))
    tree = [(router, random.choice(order[:n])) for n, router in enumerate(order) if n]
    more = random.choices(list(combinations(routers, 2)), k=random.randint(2, len(routers)))
    yield from (f"{one}-{other}={random.choice([1, 1, 2, 3])}" for one, other in tree + more)
    if random.random() < 0.4:
        yield from (f"{router}-lancore" for router in random.sample(routers, random.randint(3, 4)))


def _edge_links(random: Random, routers: list[str], hosts: int) -> Iterator[str]:
    for n in range(1, hosts + 1):
        if random.random() < 0.3:
            yield from (f"{r}-lan{n}" for r in random.sample(routers, random.randint(2, 3)))
            yield f"h{n}-lan{n}"
        else:
            yield f"h{n}-{random.choice(routers)}"


def _range(
    random: Random, mode: type[Mode], routers: list[str], ids: dict[str, str]
) -> tuple[Keys, list[str]]:
    """Return the groups' entry in the config, and the routers that it names."""
    first, *others = random.sample(routers, len(routers))
    groups = group_range(mode.name, lambda: ids[first])
    centres = [first] if len(groups) > 1 else []
    spare = others[0] if others else first
    optional = mode.trial_range(random, ids[spare])
    return groups | optional, centres + [spare] * (ids[spare] in optional.values())


def _config(random: Random, mode: type[Mode], groups: Keys, addresses: Sequence[str]) -> Keys:
    labels = random.choice(["16-19", "16-1048575"])  # with four labels, two BLACs will collide
    blac = {
        "multicast-labels": labels,
        "broadcast-labels": labels,
        "layer2": random.random() < 0.2,
        "unknown-label": random.choice(["learn", "learn", "drop"]),
    }
    config: Keys = {n: m.trial_timers for n, m in installed_modes().items() if m.trial_timers}
    config |= _TIMERS | {"blac": _TIMERS["blac"] | blac}
    if mode.carries_broadcasts:
        config[mode.name] = config.get(mode.name, {}) | {"ports": [traffic.PORT]}
    else:
        random.randrange(3)  # unused, but without this draw every recorded seed would change
        config["groups"] = dict.fromkeys(addresses, groups)
    return merge_configs(config, mode.trial_config(random, groups))


def _blac_configs(random: Random, routers: list[str], style: str) -> Iterator[tuple[str, Event]]:
    chosen = random.randrange(len(routers))
    for number, router in enumerate(routers):
        if style == "static":
            yield router, {"address": f"10.255.0.{chosen + 1}"}
        elif style != "elected" and number == chosen:
            yield router, {"role": style}
        else:
            yield router, {"priority": random.choice([1, 128, 254])}


def _repairs(events: list[tuple[float, Event]]) -> list[tuple[float, Event]]:
    """Return events that undo every cut and power-off when the faults end."""
    undo = {"cut": "repair", "power-off": "power-on"}
    return [(FAULT_TIME, {undo[key]: e[key]}) for _, e in events for key in undo if key in e]


def _traffic(
    random: Random, topology: Topology, mode: type[Mode], addresses: Sequence[str]
) -> Iterator[tuple[float, Event]]:
    hosts = [name for name, node in topology.nodes.items() if node.kind is NodeKind.HOST]
    groups = [str(traffic.BROADCAST)] if mode.carries_broadcasts else addresses
    sources = random.sample(hosts, random.randint(1, 3))
    for source in sources:
        at = random.uniform(0, random.choice([1, FAULT_TIME]))
        yield at, {"stream": source, "group": random.choice(groups), "rate": 4}
    brief = {"stream": random.choice(hosts), "group": random.choice(groups), "rate": 4, "count": 3}
    yield random.uniform(0, FAULT_TIME / 2), brief
    for host in hosts:
        for group in groups:
            for turn, at in enumerate(_times(random, random.randint(0, 4))):
                if turn % 2:
                    yield at, {"leave": host, "group": group}
                elif mode.is_source_specific:
                    for source in random.sample(sources, random.randint(1, len(sources))):
                        yield at, {"join": host, "group": group, "source": source}
                elif not mode.carries_broadcasts and random.random() < 0.2:
                    yield at, {"join": host, "group": group, "source": random.choice(sources)}
                else:
                    yield at, {"join": host, "group": group}


def _faults(
    random: Random, topology: Topology, routers: list[str], centres: list[str]
) -> Iterator[tuple[float, Event]]:
    links = [link for link in topology.links if link.a.node in routers]
    for link in random.sample(links, random.randint(0, 4)):
        for turn, at in enumerate(_times(random, random.randint(1, 4))):
            verb = "repair" if turn % 2 else "cut"
            yield at, {verb: list(map(str, link.ends))} | _convergence(random)
    likely = [router for router in centres if random.random() < 0.5]
    for router in dict.fromkeys([*likely, *random.sample(routers, random.randint(0, 3))]):
        down, up = _times(random, 2)
        up = min(up, down + random.choice([0.2, 2, FAULT_TIME]))
        if random.random() < 0.7:
            yield down, {random.choice(["kill", "kill", "stop"]): router}
            yield up, {"start": router}
        else:
            yield down, {"power-off": router} | _convergence(random)
            if random.random() < 0.7:
                yield up, {"power-on": router} | _convergence(random)
    yield random.uniform(0, FAULT_TIME), {"loss": _loss(random)}
    yield FAULT_TIME, {"loss": "0%"}


def _convergence(random: Random) -> Event:
    return {"convergence": random.choice(["0s", "100ms", "2s"])}


def _loss(random: Random) -> str:
    return f"{random.choice([0, 5, 15, 30])}%"


def _times(random: Random, count: int) -> list[float]:
    """Return random times within the period of faults, in order."""
    return sorted(random.uniform(0, FAULT_TIME) for _ in range(count))


def _seconds(time: float) -> str:
    return f"{time:.3f}s"


def _event_time(event: Event) -> float:
    return float(event["at"].removesuffix("s"))


def _time(timed: tuple[float, Event]) -> float:
    return timed[0]
