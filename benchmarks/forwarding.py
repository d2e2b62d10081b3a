"""Measures the end-to-end rate of a tree to four members, beside a network of Linux bridges."""

import re
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from itertools import product

from benchmarks.bursts import Burst
from benchmarks.turns import CORES, on_cores, ratio, take_turns, typical
from lsrd.errors import Failure
from lsrd.lab.lab import Lab
from lsrd.topology.plan import Plan
from lsrd.topology.sketch import from_sketch
from lsrd.traffic import PORT, Listener, Sender

SKETCH = "src-r1-r2 r2-r3-h1 r2-r4-h2 r2-r5-h3 r2-r6-h4"
BRIDGED = re.sub(r"\br", "lan", SKETCH)
GROUP = "239.1.1.1"
SIZES = 64, 1400
ROUNDS = 41
ROUND_TIME = 0.05
BURST = 64

_SO_TIMESTAMPNS = 35


class Stream:
    """A sender and its four members."""

    def __init__(self, undo: ExitStack, lab: Lab, port: int) -> None:
        self.members = []
        for host in "h1", "h2", "h3", "h4":
            with lab.inside(host):
                self.members.append(undo.enter_context(Listener(GROUP, port)).socket)
            self.members[-1].setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 0)
        with lab.inside("src"):
            self.sender = undo.enter_context(Sender(GROUP, port)).socket
        self.sender.connect((GROUP, port))

    def warm_up(self, seconds: float) -> None:
        burst, end = Burst(BURST, 64), time.monotonic() + seconds
        while time.monotonic() < end:
            self.sender.send(bytes(64))
            time.sleep(0.05)
            for member in self.members:
                burst.receive(member)

    def rate(self, size: int) -> float:
        """Return the datagrams per second that reach all four members."""
        burst, sent, start = Burst(BURST, size), 0, time.perf_counter()
        while (elapsed := time.perf_counter() - start) < ROUND_TIME:
            sent += (count := burst.send(self.sender))
            for member in self.members:
                due = count
                while due := due - burst.receive(member):
                    if due < 0 or time.perf_counter() - start > 5 + ROUND_TIME:
                        raise Failure("datagrams were lost or doubled, so there is no figure")
                    time.sleep(0.0002)
        return sent / elapsed


class Network:
    """A lab with one tree, and a sender to that tree for each CPU core."""

    def __init__(self, undo: ExitStack, kind: str) -> None:
        lab = bridges(undo) if kind == "bridge" else routers(undo, {"dataplane": kind})
        self._pids = [pid for node in lab.configs if (pid := lab.pid(node))]
        self._streams = [Stream(undo, lab, PORT + core) for core in CORES]
        for stream in self._streams:
            stream.warm_up(1)

    def rate(self, size: int, cores: int) -> float:
        return on_cores(cores, self._pids, lambda core: self._streams[core].rate(size))


def routers(undo: ExitStack, config: dict[str, object]) -> Lab:
    lab = undo.enter_context(Lab(Plan(from_sketch(SKETCH)), config))
    lab.wait_ready()
    return lab


def bridges(undo: ExitStack) -> Lab:
    """Build bridges that are as fast as can be: each forwards by its table, and keeps no copy."""
    lab = undo.enter_context(Lab(Plan(from_sketch(BRIDGED))))
    options = "mcast_snooping 1 mcast_query_response_interval 50 mcast_querier 1"
    for lan, ports in lab.plan.interfaces.items():
        if lan.startswith("lan"):
            with lab.inside(lan):
                subprocess.run(f"ip link set br0 type bridge {options}".split(), check=True)
                for port in list(ports)[1:]:
                    entry = f"dev br0 port {port} grp {GROUP} permanent"
                    subprocess.run(f"bridge mdb add {entry}".split(), check=True)
    return lab


def tables() -> Iterator[list[dict[str, object]]]:
    with ExitStack() as undo:
        networks = {kind: Network(undo, kind) for kind in ("bridge", "ebpf", "raw")}
        rows: list[dict[str, object]] = []
        for size, cores in product(SIZES, CORES):
            contenders = {kind: partial(each.rate, size, cores) for kind, each in networks.items()}
            rounds = take_turns(contenders, ROUNDS)
            ratios = {kind: ratio(rounds, kind, "bridge") for kind in ("ebpf", "raw")}
            bridge = typical(rounds, "bridge")
            rows.append({"bytes": size, "cores": cores, "bridge, datagrams/s": bridge, **ratios})
    yield rows
