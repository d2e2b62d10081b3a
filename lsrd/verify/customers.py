"""Adds customers' PIM routers to the edges of a trial of `lsrd verify`, with hosts behind them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from random import Random

from lsrd.sim.customer.settings import CustomerSettings
from lsrd.trees.mode import Keys

PIM_TIMERS: Keys = {"join-interval": "2s", "assert-time": "6s", "keepalive": "12s"}
"""The keys of the `pim` section that match the customers' timers below."""

_SHORT_TIMERS = CustomerSettings(
    hello_period=2,
    triggered_hello_delay=1,
    join_period=2,
    keepalive_period=4,
    register_suppression_time=5,
    register_probe_time=2,
    assert_time=6,
    assert_override_interval=3,
    query_interval=3,
    query_response_interval=1,
)


def with_customers(random: Random, links: list[str], routers: list[str]) -> Iterator[str]:
    """Yield a sketch's edge links, with customers' routers at one or two of the hosts."""
    names = (f"pim{number}" for number in count(1))
    of_hosts = [link for link in links if link.partition("-")[0] not in routers]
    weights = [3 if "-lan" in link else 1 for link in of_hosts]  # LANs have the harder cases
    chosen = random.choices(of_hosts, weights, k=random.randint(1, 2))
    for link in links:
        host, _, access = link.partition("-")
        if link not in chosen:
            yield link
            continue
        first, other = next(names), random.choice(routers)
        shapes = _on_a_link if access in routers else _on_a_lan
        yield from shapes(random, host, access, first, other, names).split()


def customer_settings(random: Random) -> CustomerSettings:
    return replace(
        _SHORT_TIMERS,
        priority=random.choice([0, 0, 1, 2]),
        switches_to_source_tree=random.random() < 0.8,
        always_prunes_shared_tree=random.random() < 0.5,
    )


def _on_a_link(
    random: Random, host: str, router: str, first: str, other: str, names: Iterator[str]
) -> str:
    site = f"{router}-{first} {host}-{first}"
    match random.choice(["one", "one", "two edges", "chain", "shared"]):
        case "two edges":
            return f"{site} {other}-{first}"
        case "chain":
            second = next(names)
            return f"{site} {first}-{second} {host}b-{second}"
        case "shared":  # they suppress each other's Joins, and override each other's Prunes
            second, lan = next(names), f"lan{host}"
            return f"{router}-{lan} {first}-{lan} {second}-{lan} {host}-{first} {host}b-{second}"
    return site


def _on_a_lan(
    random: Random, host: str, lan: str, first: str, other: str, names: Iterator[str]
) -> str:
    match random.choice(["behind", "beside", "beside", "rival"]):
        case "behind":
            return f"{first}-{lan} {host}-{first}"
        case "beside":
            return f"{first}-{lan} {host}-{lan} {host}b-{first}"
    return f"{first}-{lan}=20 {host}-{lan} {other}-{first}"  # as the DR it forwards onto the LAN
