"""Measures a simulation's control overhead, and time series of its state, messages and link load.

The sampler advances the network in steps and reads its counters in between. It schedules nothing,
so a run has the same outcome with and without it.
"""

from collections.abc import Iterator, Mapping
from datetime import timedelta
from math import inf
from typing import Any

from lsrd.errors import BadInput
from lsrd.scenario.network import in_range
from lsrd.scenario.state import state_of
from lsrd.sim.links import VirtualPort
from lsrd.sim.network import Network
from lsrd.sim.overhead import Overhead, PacketKind, Volume
from lsrd.units import MAX_DURATION

MIN_INTERVAL = 0.001
MAX_SAMPLES = 10_000
MAX_LINK_ROWS = 1_000_000

Row = dict[str, Any]


def sampling_interval(sample: float | timedelta, duration: float) -> float:
    """Return an interval in seconds, or raise `BadInput` if it gives too many samples."""
    seconds = sample.total_seconds() if isinstance(sample, timedelta) else sample
    interval = in_range("sample", seconds, MIN_INTERVAL, MAX_DURATION)
    if duration / interval > MAX_SAMPLES:
        raise BadInput(
            f"a sample every {interval:g}s for {duration:g}s is over the limit of {MAX_SAMPLES:,}"
            f" samples; take one every {duration / MAX_SAMPLES:g}s at most"
        )
    return interval


class NetworkSampler:
    """Measures one network from now on, which is time 0. Without an `interval` it has no series."""

    def __init__(self, network: Network, overhead: Overhead, interval: float | None) -> None:
        self._network = network
        self._overhead = overhead
        self._interval = interval or inf
        self._start = self._sampled_at = network.now
        self._at_boot = self._at_end = self._sampled_control = overhead.totals()
        self._sampled_load = self._load()
        self._state = [self._state_row(0.0)] if interval else []
        self._control: list[Row] = []
        self._links: list[Row] = []
        self._has_room = True

    def run(self, seconds: float) -> None:
        """Advance the network, and take the samples that fall due before the end of that time."""
        network = self._network
        end = network.now + seconds
        while self._state and (due := self._start + len(self._state) * self._interval) < end - 1e-9:
            network.run(max(0.0, due - network.now))
            self._sample()
        network.run(max(0.0, end - network.now))

    def finish(self) -> None:
        """End the measurements. The last interval may be shorter than the others."""
        self._at_end = self._overhead.totals()
        if self._state and self._network.now > self._sampled_at:
            self._sample()

    def control(self) -> Row:
        """Return the result's `control`: the packets and bytes of the run, and of the boot."""
        kinds = []
        for kind, total in self._at_end.items():
            boot = self._at_boot.get(kind, Volume())
            before = {"boot_packets": boot.packets, "boot_bytes": boot.bytes}
            kinds.append(kind._asdict() | total.since(boot)._asdict() | before)
        keys = "packets", "bytes", "boot_packets", "boot_bytes"
        return {key: sum(row[key] for row in kinds) for key in keys} | {"kinds": kinds}

    def series(self) -> Row | None:
        """Return the result's `series`. Each row of `control` and `links` covers one interval."""
        if not self._state:
            return None
        kinds = [kind for kind, total in self._at_end.items() if total != self._at_boot.get(kind)]
        sent = {(row["time"], row["protocol"], row["kind"]): row for row in self._control}
        control = [
            sent.get((time, *kind)) or {"time": time, **kind._asdict(), **Volume()._asdict()}
            for time in (row["time"] for row in self._state[1:])
            for kind in kinds
        ]
        rows = {"state": self._state, "control": control, "links": self._links}
        return {"interval": self._interval} | rows

    def _sample(self) -> None:
        now, control, load = self._network.now, self._overhead.totals(), self._load()
        time = round(now - self._start, 6)
        self._state.append(self._state_row(time))
        self._control += self._control_rows(time, control)
        if self._has_room:
            rows = list(self._link_rows(time, load, now - self._sampled_at))
            if len(self._links) + len(rows) <= MAX_LINK_ROWS:
                self._links += rows
            else:
                self._has_room = False
                self._network.plan.notes.append(
                    f"the series of link load ends before {time:g}s, at its limit of"
                    f" {MAX_LINK_ROWS:,} rows; sample less often"
                )
        self._sampled_at, self._sampled_control, self._sampled_load = now, control, load

    def _load(self) -> dict[VirtualPort, Volume]:
        return {port: Volume(*load) for port, load in self._network.meter.load.items()}

    def _state_row(self, time: float) -> Row:
        network = self._network
        tables = {name: network.router(name).host.table for name in network.running()}
        entries = {
            name: ((each.owner, each.action) for each in table.installed_entries())
            for name, table in tables.items()
        }
        row: Row = {"time": time}
        for kind, sizes in state_of(entries, network.plan).items():
            row |= {f"{kind}_{key}": size for key, size in sizes.items()}
        return row | {"members": sum(member.left == inf for member in network.members)}

    def _control_rows(self, time: float, totals: Mapping[PacketKind, Volume]) -> Iterator[Row]:
        for kind, total in totals.items():
            sent = total.since(self._sampled_control.get(kind, Volume()))
            yield {"time": time, **kind._asdict(), **sent._asdict()}

    def _link_rows(
        self, time: float, load: Mapping[VirtualPort, Volume], seconds: float
    ) -> Iterator[Row]:
        for port in sorted(load, key=str):
            sent = load[port].since(self._sampled_load.get(port, Volume()))
            if sent.packets:
                yield {
                    "time": time,
                    "from": port.attachment.node,
                    "interface": port.attachment.name,
                    "to": port.peer.attachment.node,
                    **sent._asdict(),
                    "bit_rate": round(8 * sent.bytes / seconds),
                }
