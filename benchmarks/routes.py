"""How long a cut link stops a stream when the kernel has a great many unrelated routes.

The words choose among the modes and families, and a number sets how many routes there are.
"""

import signal
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address
from tempfile import TemporaryFile

from benchmarks import gauges
from lsrd.errors import Failure
from lsrd.lab.lab import Lab
from lsrd.lab.live_network import LiveNetwork
from lsrd.topology.plan import Plan
from lsrd.topology.sketch import from_sketch

SKETCH = "src-r1 r1-r2 r2-r3-r1 r2-h1"
"""The routes are r2's. Its eth1 is the link that is cut, and its eth2 leads the other way round."""
ROUTES = 100_000
RATE = 500
PATIENCE = 120
GROUPS = {"ipv4": "232.1.1.1", "ipv6": "ff3e::8000:1"}
MODES = "ssm", "dense", "mldp", "erm"


class Trial:
    def __init__(self, net: LiveNetwork, family: str, count: int) -> None:
        self.net = net
        self._family = family
        self._count = count

    @contextmanager
    def writing(self, *interfaces: str) -> Iterator[None]:
        """While the block runs, all the routes are moved to each of the interfaces in turn."""
        with TemporaryFile("w+") as batch:
            for interface in interfaces:
                way = f"via {self._gateway} dev {interface} onlink"
                batch.writelines(f"route replace {each} {way}\n" for each in self._prefixes())
            batch.seek(0)
            with self.net.lab.inside("r2"):
                writer = subprocess.Popen(["ip", "-batch", "-"], stdin=batch)
            with writer:
                yield
                self.net.run_until(lambda: writer.poll() is not None, PATIENCE)
            if writer.returncode:
                raise Failure("the kernel refused a route")

    def write(self, interface: str) -> None:
        with self.writing(interface):
            pass

    def await_calm(self) -> None:
        """Until r2's daemon has used under a tenth of a core for two seconds."""
        pid, used = self.net.lab.pid("r2"), -1.0
        assert pid
        while (now := gauges.cpu_seconds(pid)) - used > 0.2:
            used = now
            self.net.run(2)

    def cut(self) -> dict[str, object]:
        """The kernel's own time is part of the outage, since no route moves until it is done."""
        net = self.net
        member = net.join("h1", GROUPS[self._family], source="src")
        net.run_until(lambda: member.tally.received > RATE / 10, PATIENCE)
        start = time.monotonic()
        net.cut("r1", "r2")
        kernel = time.monotonic() - start
        net.run(0.1)
        goal = member.tally.received + 2 * RATE
        net.run_until(lambda: member.tally.received > goal, PATIENCE)
        [heard] = member.tally.streams.values()
        net.leave(member)
        return {"outage ms": round(1000 * heard.longest_gap), "kernel's ms": round(1000 * kernel)}

    @property
    def _gateway(self) -> str:
        return "192.0.2.1" if self._family == "ipv4" else "2001:db8:ffff::1"

    def _prefixes(self) -> Iterator[str]:
        if self._family == "ipv4":
            return (f"{IPv4Address((20 << 24) + (n << 8))}/24" for n in range(self._count))
        return (f"{IPv6Address((0x3FFF << 112) + (n << 80))}/48" for n in range(self._count))


def routes_elsewhere(trial: Trial) -> dict[str, object]:
    return trial.cut()


def after_a_new_address(trial: Trial) -> dict[str, object]:
    with trial.net.lab.inside("r2"):
        subprocess.run(["ip", "address", "add", "198.51.100.1/32", "dev", "lo"], check=True)
    return trial.cut()


def during_a_storm(trial: Trial) -> dict[str, object]:
    with trial.writing("eth3", "eth2"):
        return trial.cut()


def after_lost_notifications(trial: Trial) -> dict[str, object]:
    """The daemon is frozen for some of a storm, so that its socket overflows."""
    with trial.writing("eth3", "eth2"):
        trial.net.lab.signal_daemon("r2", signal.SIGSTOP)
        trial.net.run(1.5)
        trial.net.lab.signal_daemon("r2", signal.SIGCONT)
        return trial.cut()


def routes_through_the_link(trial: Trial) -> dict[str, object]:
    trial.write("eth1")
    trial.await_calm()
    return trial.cut()


CASES: list[Callable[[Trial], dict[str, object]]] = [
    routes_elsewhere,
    after_a_new_address,
    during_a_storm,
    after_lost_notifications,
    routes_through_the_link,
]


def _run(mode: str, family: str, count: int) -> Iterator[list[dict[str, object]]]:
    group = GROUPS[family]
    config = {"groups": {group: {"mode": mode, "rp": "10.255.0.1"} if mode == "erm" else mode}}
    about: dict[str, object] = {"mode": mode, "family": family, "routes": count}
    plan = Plan(replace(from_sketch(SKETCH), dual_stack=True))
    with Lab(plan, config) as lab, LiveNetwork(lab) as net:
        trial = Trial(net, family, count)
        net.stop("r2")
        trial.write("eth2")
        start = time.monotonic()
        lab.start_daemon("r2")
        lab.wait_ready(PATIENCE)
        seconds, pid = time.monotonic() - start, lab.pid("r2")
        assert pid
        yield [
            about | {"seconds to start": round(seconds, 1), "MiB": round(gauges.own_mebibytes(pid))}
        ]
        net.stream("src", group, rate=RATE)
        rows = []
        for case in CASES:
            trial.await_calm()
            rows.append(about | {"cut": case.__name__.replace("_", " ")} | case(trial))
            net.repair("r1", "r2")
            lab.wait_ready(PATIENCE)
        yield rows


def tables(*words: str) -> Iterator[list[dict[str, object]]]:
    if unknown := [w for w in words if not (w in MODES or w in GROUPS or w.isdecimal())]:
        raise Failure(f"{unknown[0]} is no number, and none of {', '.join([*MODES, *GROUPS])}")
    count = next((int(word) for word in words if word.isdecimal()), ROUTES)
    for mode in [word for word in words if word in MODES] or MODES:
        for family in [word for word in words if word in GROUPS] or GROUPS:
            yield from _run(mode, family, count)
