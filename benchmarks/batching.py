"""Measures the tree of `forwarding` with batching on, beside bridges with and without GRO."""

import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from statistics import median
from struct import Struct
from typing import cast

from pyroute2 import IPRoute

from benchmarks.bursts import Burst
from benchmarks.forwarding import BURST, ROUND_TIME, ROUNDS, Stream, bridges, routers
from benchmarks.turns import on_cores, ratio, take_turns, typical
from lsrd.dataplane.ebpf import gatherer, offloads
from lsrd.errors import Failure
from lsrd.lab.lab import Lab
from lsrd.traffic import PORT, enable_timestamps
from lsrd.traffic.sockets import recv_timestamped

SEGMENTS = 32
CASES = (64, 1), (1400, 1), (64, SEGMENTS), (1400, SEGMENTS)
"""The bytes of a datagram, and the datagrams in each of the sender's messages."""
GAPS = 1000, 300, 200, 140, 100, 70, 50, 35, 25, 20, 15, 12, 10, 7, 5
"""The microseconds from one datagram to the next, for which the delay is measured. The last ones
are more than the routers can forward without batching."""
DELAY_ROUNDS = 15
DELAYED = 3 * BURST
"""The datagrams in a round. They fill several batches, so that a steady stream is measured."""

_UDP_SEGMENT = 103
_PATIENCE = 5
_TIME = Struct("d56x")

Row = dict[str, object]
Summary = Callable[[list[float]], float]


class Network:
    """A lab with one tree, and its sender."""

    def __init__(self, undo: ExitStack, lab: Lab) -> None:
        self._pids = [pid for node in lab.configs if (pid := lab.pid(node))]
        self._stream = Stream(undo, lab, PORT)
        self._stream.warm_up(1)

    def rate(self, size: int, segments: int) -> float:
        return on_cores(1, self._pids, lambda _: self._rate(size, segments))

    def delay(self, gap: float, summary: Summary) -> float:
        return on_cores(1, self._pids, lambda _: summary(self._delays(gap)))

    def _rate(self, size: int, segments: int) -> float:
        """Return the datagrams per second that reach all four members.

        The sender does not wait for the end of a burst, which GRO holds back for a moment.
        """
        sender, members = self._stream.sender, self._stream.members
        sender.setsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT, size if segments > 1 else 0)
        outgoing, incoming = Burst(BURST // segments, size * segments), Burst(2 * BURST, size)
        sent, received, start = 0, 0, time.perf_counter()
        while (elapsed := time.perf_counter() - start) < ROUND_TIME or received < 4 * sent:
            if elapsed < ROUND_TIME:
                sent += segments * outgoing.send(sender)
            received += sum(map(incoming.receive, members))
            if received > 4 * sent or elapsed > _PATIENCE:
                raise Failure("datagrams were lost or doubled, so there is no figure")
        return sent / elapsed

    def _delays(self, gap: float) -> list[float]:
        """Return the delay of each datagram of a burst to the last member, in microseconds.

        Each counts from when it was due, since forwarding without batching holds the sender up.
        """
        sender, members = self._stream.sender, self._stream.members
        sender.setsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT, 0)
        enable_timestamps(members[-1])
        start = time.time()
        for due in (start + number * gap / 1e6 for number in range(DELAYED)):
            while time.time() < due:
                pass
            sender.send(_TIME.pack(due))
        members[-1].settimeout(_PATIENCE)
        arrivals = [recv_timestamped(members[-1], _TIME.size) for _ in range(DELAYED)]
        for member in members[:-1]:
            Burst(DELAYED, _TIME.size).receive(member)
        return [1e6 * (arrival - _TIME.unpack(data)[0]) for data, _, arrival in arrivals]


def _give_gro(lab: Lab, is_polled: bool) -> None:
    """Give GRO to the bridge's port that faces the source, with lsrd's interval if it is polled."""
    with lab.inside("lan1"), IPRoute(groups=0) as netlink:
        (link,) = netlink.link("get", ifname=next(iter(lab.plan.interfaces["lan1"])))
        offloads.change(link["index"], offloads.GATHERING)
        offloads.set_polling(link["index"], gatherer.INTERVAL * is_polled)


def _batching(lab: Lab) -> Lab:
    """Wait until every link of the lab takes batches."""
    deadline = time.monotonic() + _PATIENCE
    for node in lab.configs:
        while any(why := [row["why_not"] for row in lab.ask(node, "show", what="batching")]):
            if time.monotonic() > deadline:
                raise Failure(f"{node} makes no batches: {next(filter(None, why))}")
            time.sleep(0.05)
    return lab


def tables() -> Iterator[list[Row]]:
    with ExitStack() as undo:
        labs = {
            "bridge": bridges(undo),
            "bridge with GRO": bridges(undo),
            "off": routers(undo, {"dataplane": "ebpf"}),
            "on": _batching(routers(undo, {"dataplane": "ebpf", "batching": True})),
        }
        networks = {name: Network(undo, lab) for name, lab in labs.items()}
        rows: list[Row] = []
        for size, segments in CASES:
            _give_gro(labs["bridge with GRO"], is_polled=segments == 1)
            contenders = {name: partial(e.rate, size, segments) for name, e in networks.items()}
            rounds = take_turns(contenders, ROUNDS)
            rows.append(
                {
                    "bytes": size,
                    "segments": segments,
                    "bridge, datagrams/s": typical(rounds, "bridge"),
                    "batching off": ratio(rounds, "off", "bridge"),
                    "batching on": ratio(rounds, "on", "bridge"),
                    "on, against a bridge with GRO": ratio(rounds, "on", "bridge with GRO"),
                }
            )
        yield rows
        rows = [_delay_row(networks, gap) for gap in GAPS]
        yield rows
        yield [_worst_row(rows, f"{word}, added") for word in ("median", "longest")]


def _delay_row(networks: dict[str, Network], gap: float) -> Row:
    row: Row = {"microseconds apart": gap}
    for word, summary in ("median", median), ("longest", max):
        contenders = {name: partial(networks[name].delay, gap, summary) for name in ("off", "on")}
        rounds = take_turns(contenders, DELAY_ROUNDS)
        row[f"{word} delay, off"] = typical(rounds, "off")
        row[f"{word}, added"] = round(median(each["on"] - each["off"] for each in rounds))
    return row


def _worst_row(rows: list[Row], column: str) -> Row:
    worst = max(rows, key=lambda row: cast(int, row[column]))
    return {
        "delay": column,
        "at the worst rate, microseconds": worst[column],
        "microseconds apart": worst["microseconds apart"],
    }
