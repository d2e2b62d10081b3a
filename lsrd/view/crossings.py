"""Records when each stream's packets crossed each link of a simulation, for the replay of `lsrd
view`.

From this record the page computes the packet rates for whatever moment it shows. The frames are the
same ones that `lsrd sim --trace` lists.
"""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from ipaddress import ip_address

from lsrd.forwarding import ipv4
from lsrd.sim.links import Payload, VirtualPort
from lsrd.sim.trace import layers_of
from lsrd.sim.tunnel import is_ip_in_ip
from lsrd.view.cabling import Cabling
from lsrd.view.router_state import Row

MAX_RUNS = 200_000
"""Beyond this many runs, packets that are not evenly spaced are recorded as if they were."""

_DIGITS, _TOLERANCE = 9, 1e-9

_Key = tuple[bytes, bytes, VirtualPort, tuple[int, ...]]
"""A source, a group, the port that sent the packets, and their labels."""


@dataclass(slots=True)
class _Run:
    """Packets at even intervals. A steady stream needs only one run on each link."""

    first: float
    last: float
    packets: int
    bytes: int

    def is_continued_at(self, time: float) -> bool:
        if self.packets == 1:
            return True
        interval = (self.last - self.first) / (self.packets - 1)
        return abs(self.last + interval - time) < _TOLERANCE


class Crossings:
    """A tap on the simulator's links, which stores the packets' times as runs."""

    def __init__(self, cabling: Cabling, began: float, period: float) -> None:
        """Times count from `began`. Past MAX_RUNS, one run covers a whole `period` of packets."""
        self.runs = 0
        self._cabling, self._began, self._period = cabling, began, period
        self._runs: dict[_Key, list[_Run]] = defaultdict(list)

    def see(self, port: VirtualPort, payload: Payload) -> None:
        if not isinstance(payload, bytes):
            return
        labels, _, start = layers_of(payload)
        if is_ip_in_ip(payload[start : start + ipv4.HEADER]):
            start += ipv4.HEADER
        ip = payload[start : start + 40]
        source, group = (ip[8:24], ip[24:40]) if ip[0] >> 4 == 6 else (ip[12:16], ip[16:20])
        self._add(self._runs[source, group, port, labels], port.now, len(payload) - start)

    def of_groups(self, groups: Collection[str]) -> dict[str, list[Row]]:
        """Return the runs of these groups, under keys of the form "GROUP LINK SIDE"."""
        found: dict[str, list[Row]] = defaultdict(list)
        for (source, group, port, labels), runs in self._runs.items():
            if (name := str(ip_address(group))) in groups:
                end = self._cabling.ends[port.attachment.node][port.attachment.name]
                row: Row = {"source": str(ip_address(source)), "labels": labels}
                row["runs"] = list(map(self._as_list, runs))
                found[f"{name} {end.link} {end.side}"].append(row)
        return found

    def _add(self, runs: list[_Run], time: float, size: int) -> None:
        if runs and (
            runs[-1].is_continued_at(time)
            or (self.runs > MAX_RUNS and time - runs[-1].first < self._period)
        ):
            runs[-1].last = time
            runs[-1].packets += 1
            runs[-1].bytes += size
        else:
            runs.append(_Run(time, time, 1, size))
            self.runs += 1

    def _as_list(self, run: _Run) -> list[float]:
        first, last = (round(time - self._began, _DIGITS) for time in (run.first, run.last))
        return [first, last, run.packets, run.bytes]
