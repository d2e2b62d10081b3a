"""Lists a topology's single failures, of a link or of a router, as events for a scenario."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from lsrd.experiments.preparation import routers_of
from lsrd.topology.hosts import has_a_host
from lsrd.topology.model import Link, Topology


class SingleFailure(NamedTuple):
    """One link or router that fails. `events` are written as in a scenario, without their time."""

    name: str
    events: list[dict[str, Any]]


def single_failures(topology: Topology, kind: str, silent: bool) -> list[SingleFailure]:
    """Return a failure for each `link` that leads to no host, or for each `router`."""
    return list((_of_links if kind == "link" else _of_routers)(topology, silent))


def _of_links(topology: Topology, silent: bool) -> Iterator[SingleFailure]:
    """A link is named by its nodes. Parallel links fail one by one, and are named by interface."""
    pairs = Counter(frozenset((link.a.node, link.b.node)) for link in topology.links)
    for link in topology.links:
        if not has_a_host(topology, link):
            is_alone = pairs[frozenset((link.a.node, link.b.node))] == 1
            name = f"{link.a.node} - {link.b.node}" if is_alone else str(link)
            yield SingleFailure(name, [_cut(link, silent)])


def _of_routers(topology: Topology, silent: bool) -> Iterator[SingleFailure]:
    """A router fails visibly by losing power, and silently by all of its links going silent."""
    for router in routers_of(topology):
        if silent:
            links = (link for link in topology.links if router in (link.a.node, link.b.node))
            yield SingleFailure(router, [_cut(link, silent) for link in links])
        else:
            yield SingleFailure(router, [{"power-off": router}])


def _cut(link: Link, silent: bool) -> dict[str, Any]:
    return {"cut": [str(link.a), str(link.b)], "silent": silent}
