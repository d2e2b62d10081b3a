"""Runs ten minutes of joins, leaves and link flaps in five modes, and checks that nothing leaks."""

from collections.abc import Iterator
from ipaddress import IPv4Address
from itertools import count
from random import Random

from benchmarks import gauges
from lsrd.errors import Failure
from lsrd.lab.lab import Lab
from lsrd.lab.live_network import LiveNetwork
from lsrd.topology.plan import Plan
from lsrd.topology.sketch import from_sketch

SKETCH = "r1-r2-r3-r4-r1 r1-r3 r1-h1 r2-h2 r3-h3 r4-h4"
HOSTS = "h1", "h2", "h3", "h4"
RANGES = {
    "239.1.0.0": {"mode": "dense"},
    "232.1.0.0": {"mode": "ssm"},
    "239.2.0.0": {"mode": "shared", "rp": "10.255.0.2"},
    "239.3.0.0": {"mode": "cbt", "core": "10.255.0.3"},
    "239.4.0.0": {"mode": "erm", "rp": "10.255.0.4"},
}
STEP = 0.1
STREAMS = 10
WARM_UP = 60
SETTLING = 240
"""Seconds that labels may take to come back: an idle time, a lease, and a rest of two leases."""


def _churn(net: LiveNetwork, seconds: float, random: Random, numbers: Iterator[int]) -> int:
    """A join or a leave each step, a new group each second, and a flap every five. It ends with
    all links up and all hosts silent, and returns the datagrams that members got."""
    streams, members, cut, received = [], {}, None, 0
    for step in range(round(seconds / STEP)):
        if step % 10 == 0:
            group = IPv4Address(random.choice(list(RANGES))) + next(numbers)
            streams.append(net.stream(random.choice(HOSTS), group, rate=5))
            if len(streams) > STREAMS:
                streams.pop(0).stop()
        if step % 50 == 0:
            cut = [end.node for end in random.choice(net.lab.links()).ends]
            net.cut(*cut)
        elif step % 50 == 20:
            net.repair(*cut)
        stream, host = random.choice(streams), random.choice(HOSTS)
        if len(members) < 2 * STREAMS and (host, stream.group) not in members:
            members[host, stream.group] = net.join(host, stream.group, source=stream.host)
        else:
            member = members.pop(next(iter(members)))
            net.leave(member)
            received += member.tally.received
        net.run(STEP)
    net.repair(*cut)
    for stream in streams:
        stream.stop()
    for member in members.values():
        net.leave(member)
    return received


def _levels(lab: Lab) -> dict[str, int]:
    """Return the totals, over all daemons, of each resource that could leak."""
    pids = [lab.pid(router) for router in lab.configs]
    statuses = [lab.ask(router, "show", what="status") for router in lab.configs]
    return {
        "labels": sum(status["labels"] for status in statuses),
        "entries": sum(status["trees"] for status in statuses),
        "map entries": sum(map(gauges.map_entries, pids)),
        "descriptors": sum(map(gauges.descriptors, pids)),
    }


def _row(lab: Lab, when: str) -> dict[str, object]:
    memory = max(gauges.mebibytes(lab.pid(router), "VmRSS") for router in lab.configs)
    return {"when": when, **_levels(lab), "MiB, largest daemon": round(memory, 1)}


def _settle(net: LiveNetwork, levels: dict[str, int]) -> None:
    deadline = net.now + SETTLING
    while _levels(net.lab) != levels and net.now < deadline:
        net.run(5)


def tables(minutes: str = "10") -> Iterator[list[dict[str, object]]]:
    groups = {f"{first}/16": mode for first, mode in RANGES.items()}
    config = {"dataplane": "ebpf", "groups": groups}
    random, numbers = Random(1), count(1)
    with Lab(Plan(from_sketch(SKETCH)), config) as lab, LiveNetwork(lab) as net:
        lab.wait_ready()
        net.run(5)  # for LDP's mappings
        levels, rows = _levels(lab), [_row(lab, "start")]
        half = 30 * float(minutes)
        for name, seconds in ("warm-up", WARM_UP), ("first half", half), ("second half", half):
            if not _churn(net, seconds, random, numbers):
                raise Failure("no member got a datagram")
            rows.append(_row(lab, f"end of the {name}"))
        _settle(net, levels)
        rows.append(_row(lab, "at rest"))
        faults = [r for r in lab.configs if "Traceback" in lab.log_path(r).read_text()]
        yield rows
        if faults:
            raise Failure(f"{faults[0]} met an exception:\n{lab.log_path(faults[0]).read_text()}")
        if _levels(lab) != levels:
            raise Failure("the daemons did not return to their starting level")
