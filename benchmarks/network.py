"""Measures a large live network: start-up time, memory, CPU and exactly-once delivery."""

import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks import gauges
from lsrd.errors import Failure
from lsrd.lab.lab import Lab
from lsrd.lab.live_network import LiveNetwork
from lsrd.topology.model import NodeKind
from lsrd.topology.plan import Plan
from lsrd.topology.read import read_topology

HOSTS = 20
IDLE = 10
DATAGRAMS = 100
PATIENCE = 180


def _available() -> float:
    """Return the whole machine's free MiB, so that namespaces, sockets and maps are counted too."""
    return gauges.mebibytes_in(Path("/proc/meminfo"), "MemAvailable")


def _deliver(net: LiveNetwork, group: str) -> dict[str, int]:
    source, *hosts = net.plan.nodes_of(NodeKind.HOST)
    members = [net.join(host, group, source=source) for host in hosts]
    net.run(2)
    stream = net.stream(source, group, count=DATAGRAMS, rate=20)
    net.run_until(lambda: not stream.running, within=PATIENCE)
    net.run(2)
    return {
        "expected": DATAGRAMS * len(members),
        "delivered": sum(member.delivered for member in members),
        "doubled": sum(member.duplicates for member in members),
    }


def _run(topology: str) -> Iterator[list[dict[str, object]]]:
    start, available = time.monotonic(), _available()
    with Lab(Plan(read_topology(topology, HOSTS))) as lab, LiveNetwork(lab) as net:
        lab.wait_ready(PATIENCE)
        seconds = time.monotonic() - start
        pids = [lab.pid(router) for router in lab.configs]
        starting = sum(map(gauges.cpu_seconds, pids))
        groups = {"dense": "239.1.1.1", "ssm": "232.1.1.1"}
        deliveries = [{"mode": mode} | _deliver(net, group) for mode, group in groups.items()]
        used = sum(map(gauges.cpu_seconds, pids))
        net.run(IDLE)
        used = sum(map(gauges.cpu_seconds, pids)) - used
        row = {
            "network": Path(topology).stem,
            "routers": len(pids),
            "seconds to be up": round(seconds, 1),
            "daemons' CPU seconds": round(starting, 1),
            "daemons' MiB": round(sum(map(gauges.own_mebibytes, pids))),
            "maps' MiB": round(sum(map(gauges.map_mebibytes, pids))),
            "machine's MiB": round(available - _available()),
            "idle cores": round(used / IDLE, 2),
            "timed out": gauges.lost_neighbours(lab),
        }
    yield [row]
    yield deliveries


def tables(*topologies: str) -> Iterator[list[dict[str, object]]]:
    if not topologies:
        raise Failure("name a topology, such as the Topology Zoo's Cogentco.gml or random:200")
    for topology in topologies:
        yield from _run(topology)
