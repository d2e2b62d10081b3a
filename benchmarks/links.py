"""Measures a lab's impaired links: their delay, loss and highest rate, and OSPF's repair by BFD."""

import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack
from math import sqrt
from statistics import mean, median

from benchmarks.bursts import Burst
from benchmarks.gauges import cpu_seconds
from benchmarks.words import chosen
from lsrd.errors import Failure
from lsrd.lab.lab import Lab
from lsrd.lab.live_network import LiveNetwork
from lsrd.scenario.network import RunningNetwork
from lsrd.sim import Network
from lsrd.topology.model import NodeKind
from lsrd.topology.ospf import with_routing
from lsrd.topology.plan import Plan
from lsrd.topology.read import read_topology
from lsrd.topology.sketch import from_sketch
from lsrd.traffic import enable_timestamps

Table = list[dict[str, object]]

ABILENE = "topohub:topozoo/Abilene"
SQUARE = "src-r1 r1-r2 r2-r4 r1-r3=2 r3-r4 r4-h1"
GROUP = "232.1.1.1"
BURST = 32
ROUNDS = 25
FAILURES = 5
MAX_RATE = 256_000


def delays() -> Table:
    """Compare each member's mean delay in a lab with `--delays` and in the simulator.

    The verdict takes the median round, since a virtual machine may stand still for 100 ms.
    """
    topology = read_topology(ABILENE)
    simulated = _mean_delays(Network(topology), rounds=1)
    with Lab(Plan(topology), delays=True) as lab, LiveNetwork(lab) as net:
        lab.wait_ready()
        live = _mean_delays(net, ROUNDS)
    return [
        {
            "member": host,
            "simulator ms": round(wanted, 2),
            "lab ms, median round": round(median(live[host]), 2),
            "lab ms, all rounds": round(mean(live[host]), 2),
            "within 10% + 1 ms": abs(median(live[host]) - wanted) <= wanted / 10 + 1,
        }
        for host, (wanted,) in simulated.items()
    ]


def _mean_delays(net: RunningNetwork, rounds: int) -> dict[str, list[float]]:
    """Return each member's mean delay in each round of 20 datagrams, in milliseconds."""
    source, *hosts = net.plan.nodes_of(NodeKind.HOST)
    members = [net.join(host, GROUP, source=source) for host in hosts]
    net.run(1)
    for _ in range(rounds):
        net.stream(source, GROUP, rate=100, count=20)
        net.run(0.25)
    net.drain(1)
    if any(member.delivered < member.expected for member in members):
        raise Failure("datagrams were lost, so there is no figure")
    return {m.host: [1000 * m.heard(each).mean_delay for each in net.streams] for m in members}


class Wire:
    """Two hosts, with one link and one UDP flow between them."""

    def __init__(self, undo: ExitStack) -> None:
        self.lab = undo.enter_context(Lab(Plan(from_sketch("h1-h2"))))
        with self.lab.inside("h2"):
            self._far = undo.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        with self.lab.inside("h1"):
            self._near = undo.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        enable_timestamps(self._far)  # for its large buffer
        self._far.bind((self.lab.address("h2"), 0))
        self._near.connect(self._far.getsockname())
        self._near.send(b"for ARP")
        self._far.recv(16)
        self._far.setblocking(False)

    def carry(self, rate: int, size: int, seconds: float) -> tuple[int, int]:
        """Send at a steady rate, and return how many datagrams were sent and how many arrived."""
        burst, sent, received, start = Burst(BURST, size), 0, 0, time.monotonic()
        while (elapsed := time.monotonic() - start) < seconds + 0.25:
            if sent < rate * elapsed and elapsed < seconds:
                sent += burst.send(self._near)
            else:
                time.sleep(0.0002)
            received += burst.receive(self._far)
        while count := burst.receive(self._far):
            received += count
        return sent, received


def loss() -> Table:
    """Compare the datagrams that a link loses with the range that holds 99.9% of binomial draws."""
    rows: Table = []
    with ExitStack() as undo:
        wire = Wire(undo)
        for chance in 0.001, 0.01, 0.1, 0.5:
            wire.lab.impair("h1", "h2", one_way=True, loss=chance)
            sent, received = wire.carry(10_000, 64, 2)
            expected, margin = sent * chance, 3.3 * sqrt(sent * chance * (1 - chance))
            rows.append(
                {
                    "loss": f"{chance:.1%}",
                    "sent": sent,
                    "lost": sent - received,
                    "range": f"{expected - margin:.0f} to {expected + margin:.0f}",
                    "within": abs(sent - received - expected) <= margin,
                }
            )
    return rows


def rate() -> Table:
    """Find the highest rate at which a link of 20 ms delivers all of 3 s of datagrams in time."""
    return [_highest_rate(size) for size in (64, 1400)]


def _highest_rate(size: int) -> dict[str, object]:
    """Bisect. A rate that the sender cannot keep up counts as too high, and `limit` says so."""
    with ExitStack() as undo:
        wire, seconds = Wire(undo), 3
        wire.lab.impair("h1", "h2", delay=0.02)
        relay = wire.lab.impairments.relay
        row: dict[str, object] = {"bytes": size, "by": "the relay" if relay else "netem"}
        carried, too_high, limit = 0, MAX_RATE, "this search"
        while too_high - carried > MAX_RATE / 64:
            offered = (carried + too_high) // 2
            before = cpu_seconds(relay.pid) if relay else 0
            sent, received = wire.carry(offered, size, seconds)
            if received < sent or sent < 0.9 * offered * seconds:
                too_high, limit = offered, "the link" if received < sent else "the sender"
                wire.carry(0, size, 1)  # until the link is empty
                continue
            carried, row["frames a second"] = offered, round(sent // seconds, -3)
            if relay:
                row["CPU us a frame"] = round(1e6 * (cpu_seconds(relay.pid) - before) / sent, 1)
        return row | {"limit": limit}


def bfd() -> Table:
    """Time the outage of an unprotected stream at a silent failure, with BFD and without."""
    rows: Table = []
    for plane, has_bfd in ("ebpf", True), ("raw", True), ("ebpf", False):
        plan = Plan(with_routing(from_sketch(SQUARE), "ospf", has_bfd))
        with Lab(plan, {"dataplane": plane}) as lab, LiveNetwork(lab) as net:
            for mode, group, source in ("ssm", GROUP, "src"), ("dense", "239.1.1.1", None):
                for one_way in False, True:
                    gaps = [
                        _outage(net, group, source, one_way)
                        for _ in range(FAILURES if has_bfd else 1)
                    ]
                    rows.append(
                        {
                            "plane": plane,
                            "BFD": has_bfd,
                            "mode": mode,
                            "failure": "one way" if one_way else "both ways",
                            "median ms": round(1000 * median(gaps)),
                            "worst ms": round(1000 * max(gaps)),
                        }
                    )
    return rows


def _outage(net: LiveNetwork, group: str, source: str | None, one_way: bool) -> float:
    net.lab.wait_ready()
    stream, member = net.stream("src", group, rate=500), net.join("h1", group, source=source)
    net.run(2)
    net.lab.silence("r1", "r2", one_way)
    failed = stream.sent
    net.run_until(lambda: (heard := member.heard(stream)) and heard.last > failed + 100)
    stream.stop()
    net.leave(member)
    net.lab.set_link("r1", "r2", up=True)
    return member.heard(stream).longest_gap


PARTS = {part.__name__: part for part in (delays, loss, rate, bfd)}


def tables(*parts: str) -> Iterator[Table]:
    for name in chosen(parts, PARTS):
        yield PARTS[name]()
