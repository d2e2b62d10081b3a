"""Sets the costs of a topology's links from a metric: hops, or distance."""

from dataclasses import replace
from statistics import median

from lsrd.core.section import suggest
from lsrd.errors import BadInput
from lsrd.topology.graphs.graph import FIBRE_KM_PER_SECOND
from lsrd.topology.hosts import has_a_host
from lsrd.topology.model import Link, Topology
from lsrd.units import MAX_COST

METRICS = "hops", "distance"


def with_metric(topology: Topology, metric: str | None) -> Topology:
    """Return the topology with a metric's costs and its notes. Without one, nothing changes."""
    if metric is None:
        return topology
    links, notes = links_costed_by(metric, topology)
    named = (f"{topology.name}: {note}" for note in notes)
    return replace(topology, links=links, notes=(*topology.notes, *named))


def links_costed_by(metric: str, topology: Topology) -> tuple[tuple[Link, ...], list[str]]:
    """Return the links with a cost of 1, or of their length in kilometres, and notes on that.

    A link's length is that of a fibre with its delay.
    """
    if metric not in METRICS:
        raise BadInput(f'there is no metric "{metric}"; {suggest(str(metric), METRICS)}')
    core = [link for link in topology.links if not has_a_host(topology, link)]
    notes = [f"its own link costs give way to {metric}"] * any(link.cost != 1 for link in core)
    costs: dict[Link, int] = {}
    if metric == "distance":
        lengths = {
            each: each.delay * FIBRE_KM_PER_SECOND for each in core if each.delay is not None
        }
        if not lengths:
            raise BadInput(f"{topology.name} gives no link a length or a delay; use --metric hops")
        usual = median(lengths.values())
        if unknown := len(core) - len(lengths):
            notes.append(
                f"{unknown:,} of {len(core):,} links have no length,"
                f" and cost as much as the median, {usual:,.0f} km"
            )
        costs = {link: min(max(round(lengths.get(link, usual)), 1), MAX_COST) for link in core}
    return tuple(replace(link, cost=costs.get(link, 1)) for link in topology.links), notes
