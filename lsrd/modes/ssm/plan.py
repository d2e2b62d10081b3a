"""Chooses the trees that a member's router should join for a protected stream."""

from ipaddress import IPv4Address
from typing import NamedTuple

from lsrd.forwarding.entry import Address, Protection
from lsrd.modes.ssm.messages import MAX_HOPS, TreeKey
from lsrd.modes.ssm.mrt import redundant_trees
from lsrd.services.linkstate.database import Topology


class ProtectionPlan(NamedTuple):
    """The trees that a stream should have, by the present topology."""

    keys: tuple[TreeKey, ...]
    problem: str | None = None
    """Why some single failure would still interrupt the stream."""
    is_local: bool = False
    """Whether the source is behind this router, which then needs no tree."""


def make_plan(
    topology: Topology,
    router: IPv4Address,
    source: Address,
    protection: Protection,
    present_root: IPv4Address | None,
) -> ProtectionPlan:
    """Return `router`'s trees toward a source.

    A hitless stream can have only one root, and keeps `present_root` while that is reachable.
    """
    roots, links = topology.routers_of(source), tuple(topology.links.items())
    if router in roots:
        unused = "the source behind this router is the only one used" if roots[1:] else None
        return ProtectionPlan((), unused, is_local=True)
    choices, problem = [roots] if roots else [], None
    if protection is Protection.HITLESS and len(roots) > 1:
        choices = [(root,) for root in sorted(roots, key=lambda root: root != present_root)]
        listed = " and ".join(map(str, roots))
        problem = f"hitless takes it from only one of {listed}, as their numbers differ"
    for choice in choices:
        if pair := redundant_trees(links, choice).pair_of(router):
            if max(map(len, pair.paths.values())) > MAX_HOPS:
                return ProtectionPlan((), f"a path to its source has more than {MAX_HOPS} hops")
            shared = f"every path crosses {', '.join(pair.shared)}" if pair.shared else None
            keys = tuple(TreeKey(protection, *each) for each in pair.paths.items())
            return ProtectionPlan(keys, problem or shared)
    return ProtectionPlan((), "no path to its source leads only through routers with link state")
