"""Describes the red and blue trees for `lsrd show lib`, `lsg`, `lsrd trace` and the metrics."""

from collections.abc import Callable, Iterable, Iterator
from operator import itemgetter

from lsrd.core.protocol import Metric, Row, lib_row
from lsrd.forwarding.entry import Colour
from lsrd.modes.ssm.coloured_tree import ColouredTree, ColouredTrees
from lsrd.modes.ssm.protected_stream import ProtectedStream
from lsrd.modes.ssm.settings import NAME
from lsrd.trees.mode import ColouredFeed


def lsg_rows(trees: ColouredTrees) -> Iterator[Row]:
    """Yield a row for each tree that comes from a neighbour. The root has one for the stream."""
    for tree in trees:
        if not tree.is_root:
            yield {
                "in_interface": tree.upstream and tree.upstream.interface,
                "in_label": tree.label,
                "source": str(tree.flow.source),
                "group": str(tree.flow.group),
                "upstream": str(tree.key.path[0].router),
                "owner": NAME,
                "colour": str(tree.key.colour),
            }


def lib_rows(trees: ColouredTrees) -> Iterator[Row]:
    """Yield a row for each branch of each tree. Its FEC is the stream and the colour."""
    for tree in trees:
        fec = f"{tree.flow} {tree.key.colour}"
        edges = trees.services.host.edges_toward(tree.flow.source) if tree.is_root else ()
        interface = tree.upstream.interface if tree.upstream else next(iter(edges), None)
        arrival = interface, tree.label
        for lan in tree.lans or ():
            yield lib_row(NAME, fec, arrival, (lan, None))
        for child, label in tree.children.labels.items():
            yield lib_row(NAME, fec, arrival, (child.interface, label), child.id)


def coloured_feeds(
    trees: Iterable[ColouredTree], stream: ProtectedStream | None
) -> Iterator[ColouredFeed]:
    """Yield the trees that `lsrd trace` follows: the stream's own, or else those in transit."""
    for tree in stream.trees.values() if stream else trees:
        if tree.label is not None:
            routers = tuple(hop.router for hop in tree.key.path)
            is_old = bool(stream and tree.key not in stream.plan.keys)
            yield ColouredFeed(tree.key.colour, tree.label, routers, is_old)


def protection_metrics(checks: Callable[[], Iterable[Row]]) -> list[Metric]:
    """Return the metrics of protected streams, given the result of each one's latest check."""

    def trees() -> Iterator[Row]:
        return (row | {"colour": colour} for row in checks() for colour in Colour)

    of_a_tree = "source", "group", "colour"
    return [
        Metric(
            "stream_protected",
            "Whether a stream in a protected range would survive any single failure.",
            checks,
            ("source", "group", "protection"),
            itemgetter("protected"),
        ),
        Metric(
            "coloured_tree_carrying",
            "Whether a protected stream's tree of this colour carries data.",
            trees,
            of_a_tree,
            lambda row: row["colour"] in row["carrying"],
        ),
        Metric(
            "coloured_tree_in_use",
            "Whether the members of a standby stream get it from the tree of this colour.",
            lambda: (row for row in trees() if row["protection"] == "standby"),
            of_a_tree,
            lambda row: row["colour"] == row["in_use"],
        ),
    ]
