"""Counts a network's forwarding entries, with multicast state apart from unicast LSPs."""

from collections import Counter
from collections.abc import Iterable, Mapping

from lsrd.forwarding.entry import Action, Role
from lsrd.services.ldp.context import OWNER as LDP
from lsrd.topology.plan import Plan

_LEFT_TO_THE_KERNEL = Action.ROUTE, Action.WATCH

State = dict[str, dict[str, int]]


def state_of(routers: Mapping[str, Iterable[tuple[str, Action]]], plan: Plan) -> State:
    """Count the entries of each kind, given the owner and the action of each router's entries.

    The counts are the `total`, the `largest` at one router, and the total in the `core`, which is
    the routers that have no edge interface.
    """
    counts = {
        name: Counter(
            "unicast" if owner == LDP else "multicast"
            for owner, action in entries
            if action not in _LEFT_TO_THE_KERNEL
        )
        for name, entries in routers.items()
    }
    core = [
        count
        for name, count in counts.items()
        if count and all(each.role is Role.CORE for each in plan.interfaces[name].values())
    ]
    return {
        kind: total_and_largest([each[kind] for each in counts.values()])
        | {"core": sum(each[kind] for each in core)}
        for kind in ("multicast", "unicast")
    }


def total_and_largest(counts: list[int]) -> dict[str, int]:
    return {"total": sum(counts), "largest": max(counts, default=0)}
