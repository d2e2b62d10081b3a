"""Measures how soon a live network reacts to a join, a cut link, a dead BLAC and `lsrd show`."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median

from lsrd.errors import Failure
from lsrd.lab.lab import Lab
from lsrd.lab.live_network import LiveNetwork
from lsrd.router import wire
from lsrd.scenario.delivery import Member
from lsrd.services.membership.messages import Report
from lsrd.topology.plan import Plan
from lsrd.topology.sketch import from_sketch

SKETCH = "r1-r2=3 r1-r5=3 src-r2 r2-r3-r5 r2-r4 r4-r5=2 r5-h1 r5-r6-r7-late"
RATE = 1000
RUNS = 5
SSM_GROUP = "232.1.1.1"
MLDP_GROUP = "232.9.1.1"


def late_join(net: LiveNetwork) -> float:
    """Return the time from the IGMP report on a member's link to the first datagram there."""
    net.run_until(lambda: any(row["interface"] == "eth5" for row in net.show("r5", "pit")))
    with net.lab.capture(("r7", "late")) as capture:
        member = net.join("late")
        net.run_until(lambda: member.tally.received)
    reports = (f for f in capture.frames if isinstance(wire.decode(f.data), Report))
    [heard] = member.tally.streams.values()
    return heard.first_arrival - next(reports).time


def cut_link(net: LiveNetwork) -> float:
    """Return the longest gap at a member when a link is cut and the routes move at once."""
    return _gap(net, net.join("h1"))


def cut_ssm_link(net: LiveNetwork) -> float:
    return _gap(net, _member_of(net, SSM_GROUP))


def cut_mldp_link(net: LiveNetwork) -> float:
    """Do as `cut_link` for mLDP. The move back to the repaired link must lose nothing."""
    for router in net.running():
        net.reload(router, {"groups": {MLDP_GROUP: "mldp"}})
    member = _member_of(net, MLDP_GROUP)
    gap, lost = _gap(net, member), member.tally.lost
    net.repair("r3", "r5")
    net.run_until(lambda: not net.show("r4", "mldp"))
    net.run(0.2)
    if member.tally.lost > lost:
        raise Failure(f"make before break lost {member.tally.lost - lost} datagrams")
    return gap


def _member_of(net: LiveNetwork, group: str) -> Member:
    """Repair the link, make a new stream the only one, and return its member."""
    for stream in net.streams:
        stream.stop()
    net.repair("r3", "r5")
    net.run(2)
    net.stream("src", group, rate=RATE)
    return net.join("h1", group, source="src")


def _gap(net: LiveNetwork, member: Member) -> float:
    net.run_until(lambda: member.tally.received > RATE / 5)
    net.cut("r3", "r5")
    net.run(1)
    [heard] = member.tally.streams.values()
    return max(heard.longest_gap, net.now - heard.last_arrival)


def dead_blac(net: LiveNetwork) -> float:
    """Return the time from killing the BLAC until all agree on another. Nothing may be lost."""
    member = net.join("h1")
    successor = str(net.plan.router_ids["r2"])
    net.kill("r1")
    took = net.run_until(
        lambda: all(net.show(r, "status")["blac"] == successor for r in net.running())
    )
    if member.tally.lost:
        raise Failure("a stream that does not cross the BLAC lost datagrams")
    return took


def show_status(net: LiveNetwork) -> float:
    command = [Path(sys.executable).with_name("lsrd"), "show", "status"]
    with net.lab.inside("r2"):
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - start


MEASURES: list[Callable[[LiveNetwork], float]] = [
    late_join,
    show_status,
    dead_blac,
    cut_link,
    cut_ssm_link,
    cut_mldp_link,
]


def _run(plane: str) -> list[float]:
    with Lab(Plan(from_sketch(SKETCH)), {"dataplane": plane}) as lab, LiveNetwork(lab) as net:
        lab.wait_ready()
        member = net.join("h1")
        net.stream("src", rate=RATE)
        net.run_until(lambda: member.tally.received > RATE / 2)
        return [measure(net) for measure in MEASURES]


def tables() -> Iterator[list[dict[str, object]]]:
    for plane in "ebpf", "raw":
        runs = zip(*(_run(plane) for _ in range(RUNS)), strict=True)
        yield [
            {
                "plane": plane,
                "event": measure.__name__.replace("_", " "),
                "median ms": round(1000 * median(times)),
                "worst ms": round(1000 * max(times)),
            }
            for measure, times in zip(MEASURES, runs, strict=True)
        ]
