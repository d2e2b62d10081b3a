"""Measures a channel change of an IGMPv2 set-top box, and what a second box sees of it.

The boxes are Linux hosts on one LAN, three routers from the head end. One watches a channel
throughout. The other changes between that channel and two more, which nobody else watches.
"""

import time
from collections.abc import Iterator
from ipaddress import IPv4Address
from itertools import cycle, islice
from pathlib import Path
from statistics import median
from typing import NamedTuple

from benchmarks.words import chosen
from lsrd.core.gc_tuning import collecting_afterward
from lsrd.errors import Failure
from lsrd.lab.lab import Lab
from lsrd.lab.live_network import LiveNetwork
from lsrd.scenario.lookup import host_interface
from lsrd.topology.plan import Plan
from lsrd.topology.sketch import from_sketch
from lsrd.traffic import Listener

SKETCH = "src-r1-r2-r3-lan1 lan1-box1 lan1-box2"
PREFIX = "232.1.0.0/16"
WATCHED, *OTHERS = map(IPv4Address, ("232.1.1.1", "232.1.1.2", "232.1.1.3"))
RATE = 500
CHANGES = 30
DWELL = 0.3
"""Seconds on each channel. With ordinary leaves it is longer, so that the old stream can stop."""
ORDINARY_CHANGES, ORDINARY_DWELL = 3, 2.5
TARGET = 0.05
_DESTINATION, _PROTOCOL, _IGMP, _UDP = slice(30, 34), 23, 2, 17
_IGMP_TYPE, _REPORT = 38, 0x16


class Change(NamedTuple):
    """One channel change, with the times at which the box made it and got the new channel."""

    old: IPv4Address
    new: IPv4Address
    made_at: float
    served_at: float


def _configure(net: LiveNetwork, mode: str, is_immediate: bool) -> None:
    root = {"root": str(net.plan.router_ids["r1"])} if mode == "mldp" else {}
    for router in net.running():
        net.reload(router, {"groups": {PREFIX: {"mode": mode, **root}}})
    lan = host_interface(net.plan, "box1").segment.attachments
    edge = {"role": "edge", "immediate-leave": is_immediate}
    interfaces = {port.name: edge for port in lan if port.node == "r3"}
    net.reload("r3", {"interfaces": interfaces, "ssm-map": {PREFIX: [str(net.address_of("src"))]}})
    for box in "box1", "box2":
        with net.lab.inside(box):
            Path("/proc/sys/net/ipv4/conf/all/force_igmp_version").write_text("2")
    net.lab.wait_ready()
    net.run(2)  # until a new router has had the answers to its first queries


def _tune(net: LiveNetwork, channel: IPv4Address) -> Listener:
    with net.lab.inside("box1"):
        return Listener(channel, interface=host_interface(net.plan, "box1").name)


def _change_channels(net: LiveNetwork, count: int, dwell: float) -> Iterator[Change]:
    old = WATCHED
    tuner = _tune(net, old)
    for new in islice(cycle([*OTHERS, WATCHED]), count):
        made_at = time.time()
        tuner.close()
        tuner = _tune(net, new)
        net.run(dwell)
        heard = list(tuner.receive().streams.values())
        if not heard:
            raise Failure(f"the box got nothing of {new} within {dwell:g} s")
        yield Change(old, new, made_at, heard[0].first_arrival)
        old = new
    tuner.close()


def _run(plane: str, mode: str, is_immediate: bool) -> dict[str, object]:
    count, dwell = (CHANGES, DWELL) if is_immediate else (ORDINARY_CHANGES, ORDINARY_DWELL)
    with Lab(Plan(from_sketch(SKETCH)), {"dataplane": plane}) as lab, LiveNetwork(lab) as net:
        _configure(net, mode, is_immediate)
        for channel in WATCHED, *OTHERS:
            net.stream("src", channel, rate=RATE)
        second = net.join("box2", WATCHED)
        net.run_until(lambda: second.tally.received > RATE / 2)
        watched = net.streams[0]
        first = watched.sent
        with lab.capture(("r3", "lan1")) as capture, collecting_afterward():
            changes = list(_change_channels(net, count, dwell))
        meanwhile = range(first, watched.sent)
        net.run(dwell)
        lost = sum(number in meanwhile for number in second.missing(watched))
    data = [frame for frame in capture.frames if frame.data[_PROTOCOL] == _UDP]
    reports = [
        frame
        for frame in capture.frames
        if (frame.data[_PROTOCOL], frame.data[_IGMP_TYPE]) == (_IGMP, _REPORT)
    ]

    def served_after_report(change: Change) -> float:
        times = (f.time for f in reports if f.data[_DESTINATION] == change.new.packed)
        return change.served_at - min(each for each in times if each > change.made_at)

    def stopped_after(change: Change) -> float:
        times = (f.time - change.made_at for f in data if f.data[_DESTINATION] == change.old.packed)
        return max([0.0, *(each for each in times if each < dwell)])

    starts = [change.served_at - change.made_at for change in changes]
    joins = [served_after_report(change) for change in changes if change.new != WATCHED]
    stops = [stopped_after(change) for change in changes if change.old != WATCHED]
    return {
        "plane": plane,
        "mode": mode,
        "leave": "immediate" if is_immediate else "ordinary",
        "new: median ms": round(1000 * median(starts), 1),
        "new: worst ms": round(1000 * max(starts), 1),
        "new, from the report: median ms": round(1000 * median(joins), 1),
        "old: median ms": round(1000 * median(stops), 1),
        "old: worst ms": round(1000 * max(stops), 1),
        "second box: lost": f"{lost} of {len(meanwhile)}",
        "on target": max(*starts, *stops) <= TARGET and not lost,
    }


def tables(*planes: str) -> Iterator[list[dict[str, object]]]:
    for plane in chosen(planes, ("ebpf", "raw")):
        cases = ("ssm", True), ("mldp", True), ("dense", True), ("ssm", False)
        yield [_run(plane, mode, is_immediate) for mode, is_immediate in cases]
