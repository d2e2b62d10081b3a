"""Lists the metrics of a running router: its protocols', its status, and its trees' counters."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from operator import itemgetter

from lsrd.core.protocol import Metric
from lsrd.forwarding.entry import Label
from lsrd.forwarding.plane import Counters
from lsrd.router.router import Router
from lsrd.router.tables import drop_rows, readiness_rows

Labels = tuple[tuple[str, str], ...]
"""The name and the value of each label of one series."""


def router_metrics(router: Router) -> Iterator[Metric]:
    """Yield every metric of the router but the counters of its trees, the most important first."""
    yield Metric(
        "drops_total",
        "Packets and messages that were dropped.",
        lambda: drop_rows(router.host.table),
        ("reason",),
        itemgetter("count"),
    )
    declared = [each for protocol in router.protocols.values() for each in protocol.metrics()]
    taken = {each.name.removesuffix("_total") for each in declared}
    for field, value in router.status().items():
        if isinstance(value, int | float) and field not in taken:
            yield single(field, f"The field {field} of lsrd show status.", value)
    yield Metric(
        "ready",
        "Whether a protocol has something that it needs before it can carry traffic.",
        lambda: readiness_rows(router.protocols.values()),
        ("protocol", "needs"),
        lambda row: row["has"] is not None,
    )
    yield Metric(
        "interface_up",
        "Whether a configured interface is up.",
        lambda: (
            {"interface": name, "role": each.role}
            for name, each in router.settings.interfaces.items()
        ),
        ("interface", "role"),
        lambda row: row["interface"] in router.host.interfaces,
    )
    yield from declared


def single(name: str, help_text: str, value: float, **labels: object) -> Metric:
    """Return a metric that has one series."""
    return Metric(name, help_text, lambda: [labels], tuple(labels), lambda _: value)


def series_of(metrics: Iterable[Metric]) -> dict[str, tuple[str, dict[Labels, float]]]:
    """Return each metric's help text and series, by its name. No series appears twice."""
    found: dict[str, tuple[str, dict[Labels, float]]] = {}
    for metric in metrics:
        _, series = found.setdefault(metric.name, (metric.help, defaultdict(float)))
        for row in metric.rows():
            labels = ((name, "" if row[name] is None else str(row[name])) for name in metric.labels)
            series[tuple(labels)] += metric.value(row)
    return found


class TreeCounters:
    """The streams and static LSPs that a router has at one moment, oldest first.

    Their counters are read lazily, so the table may change while the caller iterates.
    """

    def __init__(self, router: Router) -> None:
        self._router = router
        self._totals = totals = router.host.table.stream_totals
        self._streams = list(totals.streams)
        self._lsps = [tree for tree, stream in totals.trees.items() if stream is None]

    def __len__(self) -> int:
        return len(self._streams) + len(self._lsps)

    def __iter__(self) -> Iterator[tuple[str, Labels, Counters]]:
        """Yield the first word of a metric's name, the labels, and the counters."""
        for stream in self._streams:
            if stream in self._totals.streams:
                source, group = stream
                mode = self._router.services.mode_of(group) or ""
                labels = ("source", str(source or "*")), ("group", str(group)), ("mode", mode)
                yield "tree", labels, self._totals.of_stream(stream)
        for tree in self._lsps:
            if isinstance(tree, Label) and (entry := self._router.host.table.get(tree)):
                named = ("label", str(tree.value)), ("mode", entry.owner)
                yield "lsp", named, self._totals.of_entry(tree)
