"""Writes the metrics in Prometheus's text format, a little at a time and up to a limit of series.

`prometheus_client` formats a whole registry in one call, which for 10,000 trees would hold the
router up for hundreds of milliseconds. So it is given a few series at a time, and the parts of each
metric are joined afterwards.
"""

import asyncio
import time
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TypeVar

import prometheus_client
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from lsrd.core.protocol import Metric
from lsrd.daemon.metrics.series import Labels, TreeCounters, series_of

T = TypeVar("T")

ITEMS_PER_TURN = 64
"""The trees, or other series, that are written at a time. They take one or two milliseconds."""

_COUNTED = {
    "tree": "of a stream that passed the RPF check",
    "lsp": "that arrived with the label of a static multipoint LSP",
}
_LIMIT_SERIES = 2


class Exposition:
    """The text of one scrape."""

    def __init__(self, max_series: int) -> None:
        self._max_series = max_series
        self._room = max_series - _LIMIT_SERIES
        self._parts: dict[str, list[bytes]] = {}
        self._resumed = time.thread_time()
        self.omitted = 0
        """The number of series that the limit has kept out."""

    async def write(self, metrics: Iterable[Metric], trees: TreeCounters) -> bytes:
        """Return the text. The trees come last, so the limit leaves out the newest of them."""
        process = list(prometheus_client.PROCESS_COLLECTOR.collect())
        self._parts["process"] = [generate_latest(_Families(process))]
        self._room -= sum(len(family.samples) for family in process)
        for name, (help_text, series) in series_of(metrics).items():
            for part in _in_parts(series.items(), self._admit(len(series))):
                self._add(name, help_text, part)
                await self._let_the_router_run()
        for counted in _in_parts(trees, self._admit(len(trees), series_each=2)):
            for kind, which in _COUNTED.items():
                ours = [(labels, counters) for each, labels, counters in counted if each == kind]
                packets = [(labels, counters.packets) for labels, counters in ours]
                octets = [(labels, counters.bytes) for labels, counters in ours]
                self._add(f"{kind}_packets_total", f"Packets {which}.", packets)
                self._add(f"{kind}_bytes_total", f"Bytes in the IP packets {which}.", octets)
            await self._let_the_router_run()
        self._add("metrics_max_series", "The most series in a scrape.", [((), self._max_series)])
        self._add("metrics_omitted_series", "Series beyond that limit.", [((), self.omitted)])
        return b"".join(part for parts in self._parts.values() for part in parts)

    def _admit(self, wanted: int, series_each: int = 1) -> int:
        """Return how many items fit within the limit, and count the series of the others."""
        admitted = min(wanted, self._room // series_each)
        self._room -= admitted * series_each
        self.omitted += (wanted - admitted) * series_each
        return admitted

    def _add(self, name: str, help_text: str, series: Iterable[tuple[Labels, float]]) -> None:
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"lsrd_{name}", help_text)
        for labels, value in series:
            family.add_sample(f"lsrd_{name}", dict(labels), value)
        if family.samples:
            text, parts = generate_latest(_Families([family])), self._parts.setdefault(name, [])
            parts.append(text.split(b"\n", 2)[2] if parts else text)  # HELP and TYPE come once

    async def _let_the_router_run(self) -> None:
        """Pause for the CPU time of the last step, so that scrapes use at most half a core."""
        await asyncio.sleep(time.thread_time() - self._resumed)
        self._resumed = time.thread_time()


class _Families(prometheus_client.CollectorRegistry):
    """A registry of metrics that have already been collected."""

    def __init__(self, families: list[prometheus_client.Metric]) -> None:
        super().__init__()
        self._families = families

    def collect(self) -> Iterable[prometheus_client.Metric]:
        return self._families


def _in_parts(items: Iterable[T], limit: int) -> Iterator[list[T]]:
    rest = islice(items, limit)
    while part := list(islice(rest, ITEMS_PER_TURN)):
        yield part
