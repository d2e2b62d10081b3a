"""Ten thousand trees across three live routers: how soon they deliver, and whether they stay up."""

import json
import subprocess
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from ipaddress import IPv4Address
from statistics import median

from benchmarks import gauges
from benchmarks.crowd import PORT, Broadcasters, Crowd
from benchmarks.turns import ratio
from benchmarks.words import chosen
from lsrd.errors import Failure
from lsrd.lab.lab import Lab
from lsrd.scenario.modes import group_range, mode_named
from lsrd.scenario.overlays import with_configs
from lsrd.topology.plan import Plan
from lsrd.topology.sketch import from_sketch

SKETCH = "r1-r2-r3-src r1-r3=3 r1-h1 r1-h2 r1-h3"
"""r1 is the BLAC, so Requests cross r2. The direct link is pruned, until the other way is cut."""
HOSTS = ["h1", "h2", "h3"]
MODES = "dense", "ssm", "shared", "cbt", "erm", "erm-dense", "erm2", "mldp", "bier", "broadcast"
CENTRE = "r2"
"""The RP, core or manager, so that both the senders' and the members' messages cross a link."""
GROUPS, SENDERS = "239.1.0.0/16", "10.200.0.0/16"
SIZE = 10_000
EXCESS = 8000
"""Further trees, which take the routers past their default limits."""
BUILD_TIME, HOLD_TIME, EXCESS_TIME = 60.0, 60.0, 30.0
MEBIBYTES = 400
SIZES = 1000, SIZE
ROUNDS = 5
PATIENCE = 90.0
STEADY = 45.0
"""Seconds; longer than a lease, a Prune, a Join or a membership lasts."""


class _Trial:
    def __init__(self, lab: Lab, crowd: Crowd) -> None:
        self._lab, self._crowd = lab, crowd
        self._pids = [lab.pid(router) for router in lab.configs]
        self._pulse = gauges.Pulse(lab)

    def measure(self, event: str, action: Callable[[], object]) -> dict[str, object]:
        """Time from the action's start until all trees deliver. The streams run meanwhile."""
        crowd, start = self._crowd, time.monotonic()
        used = self.cpu_seconds()
        missing, doubled = crowd.sent - crowd.received, crowd.doubled
        action()
        if not crowd.run_until_all_deliver(PATIENCE):
            raise Failure(f"{event}: some trees do not deliver after {PATIENCE:g} s")
        seconds = time.monotonic() - start
        used = self.cpu_seconds() - used
        return {
            "event": event,
            "seconds": round(seconds, 2),
            "CPU seconds": round(used, 2),
            "lost": crowd.sent - crowd.received - missing,
            "doubled": crowd.doubled - doubled,
            "Hello gap": round(self._pulse.take(), 1),
            "timed out": gauges.lost_neighbours(self._lab),
            "peak MiB": self.peak(),
        }

    def ask_all(self, command: str, **arguments: object) -> None:
        with ThreadPoolExecutor() as threads:
            ask = partial(self._lab.ask, command=command, **arguments)
            answers = [threads.submit(ask, router) for router in self._lab.configs]
            while not all(answer.done() for answer in answers):
                self._crowd.run(0.01)
        for answer in answers:
            answer.result()

    def set_link(self, up: bool) -> None:
        self._lab.set_link("r1", "r2", up)

    def await_members(self, size: int) -> None:
        deadline = time.monotonic() + PATIENCE
        while len(self._lab.ask("r1", "show", what="groups")) < size:
            if time.monotonic() > deadline:
                raise Failure("r1 has not heard all the members")
            time.sleep(1)
        time.sleep(2)  # hosts repeat their reports

    def build(self, mode: str, size: int) -> dict[str, object]:
        """Members build a source-specific tree, and data builds or completes the others."""
        event = f"{size} new {mode} trees"
        if mode_named(mode).is_source_specific:
            return self.measure(event, lambda: self._crowd.join(by_source=True))
        if mode == "dense":
            self._crowd.join(by_source=False)
            self.await_members(size)
            return self.measure(event, lambda: None)
        return self.measure(event, lambda: self._crowd.join(by_source=False))

    def cpu_seconds(self) -> float:
        return sum(map(gauges.cpu_seconds, self._pids))

    def peak(self) -> int:
        return round(max(gauges.mebibytes(pid, "VmHWM") for pid in self._pids))

    def refusals(self) -> int:
        rows = (
            row for name in self._lab.configs for row in self._lab.ask(name, "show", what="drops")
        )
        return sum(row["count"] for row in rows if row["reason"] in ("table-full", "no-label"))


@contextmanager
def _lab(mode: str) -> Iterator[Lab]:
    """The config only gives the groups their mode. All timers and limits are the defaults."""
    topology = from_sketch(SKETCH)
    if mode == "broadcast":
        config = {"broadcast": {"ports": [PORT, PORT + 1]}}
    else:
        config = {"groups": {GROUPS: group_range(mode, lambda: Plan(topology).router_ids[CENTRE])}}
    with Lab(Plan(with_configs(topology, config, {}))) as lab:
        lab.wait_ready()
        if mode == "broadcast":
            _route_senders(lab)
        yield lab


def _route_senders(lab: Lab) -> None:
    """Give the source all the addresses of `SENDERS`, and route them as its own address is."""
    source = lab.address("src")
    with lab.inside("src"):
        subprocess.check_call(["ip", "route", "add", "local", SENDERS, "dev", "lo"])
    for router in lab.configs:
        with lab.inside(router):
            (route,) = json.loads(subprocess.check_output(["ip", "-json", "route", "get", source]))
            subprocess.check_call(
                ["ip", "route", "add", SENDERS, "via", route.get("gateway", source)]
            )


def _crowd(lab: Lab, mode: str, size: int, skipped: int = 0, port: int = PORT) -> Crowd:
    kind, hosts, prefix = (
        (Broadcasters, HOSTS[:1], SENDERS) if mode == "broadcast" else (Crowd, HOSTS, GROUPS)
    )
    first = IPv4Address(prefix.partition("/")[0]) + 1 + skipped
    return kind(lab, "src", hosts, str(first), size, port)


def _hold(mode: str) -> dict[str, object]:
    """Build the trees, hold them, and then ask for more than the limits allow."""
    with _lab(mode) as lab, _crowd(lab, mode, SIZE) as crowd:
        trial = _Trial(lab, crowd)
        try:
            built = trial.build(mode, SIZE)
        except Failure:
            return {"mode": mode, "trees": crowd.delivering, "peak MiB": trial.peak(), "met": False}
        used, start = trial.cpu_seconds(), time.monotonic()
        lost = crowd.lost_during(HOLD_TIME)
        cores = (trial.cpu_seconds() - used) / (time.monotonic() - start)
        with _crowd(lab, mode, EXCESS, SIZE, PORT + 1) as excess:
            excess.join(by_source=mode_named(mode).is_source_specific)
            crowd.companion = excess
            lost_past_the_limit = crowd.lost_during(EXCESS_TIME)
        peak, refused = trial.peak(), trial.refusals()
        is_in_bounds = built["seconds"] <= BUILD_TIME and peak < MEBIBYTES and refused > 0
        return {
            "mode": mode,
            "trees": crowd.delivering,
            "seconds to build": built["seconds"],
            "CPU seconds": built["CPU seconds"],
            f"lost in {HOLD_TIME:g} s": lost,
            "cores to hold": round(cores, 2),
            "refusals past the limit": refused,
            "lost past the limit": lost_past_the_limit,
            "doubled": crowd.doubled,
            "peak MiB": peak,
            "met": is_in_bounds and not (lost or lost_past_the_limit or crowd.doubled),
        }


def _run(mode: str, size: int, goes_on: bool = False) -> Iterator[dict[str, object]]:
    with _lab(mode) as lab, _crowd(lab, mode, size) as crowd:
        trial = _Trial(lab, crowd)
        yield trial.build(mode, size)
        if not goes_on:
            return
        for event, action in {
            f"{STEADY:g} s of refreshes": partial(crowd.run, STEADY),
            "show trees": partial(trial.ask_all, "show", what="trees"),
            "reload": partial(trial.ask_all, "reload"),
            "link cut": partial(trial.set_link, up=False),
            "link mended": lambda: (trial.set_link(up=True), crowd.run(10)),
        }.items():
            crowd.run(5)
            crowd.run_until_all_deliver(PATIENCE)
            yield trial.measure(event, action)


def _growth(mode: str) -> dict[str, object]:
    """Measure how the time to build grows with the number of trees, each time in a new lab."""
    few, many = names = [f"{size} trees, seconds" for size in SIZES]
    rounds = [
        {
            name: row["seconds"]
            for name, size in zip(names, SIZES, strict=True)
            for row in _run(mode, size)
        }
        for _ in range(ROUNDS)
    ]
    medians = {name: median(each[name] for each in rounds) for name in names}
    return {"mode": mode, **medians, "ratio": ratio(rounds, many, few)}


def _events(mode: str) -> Iterator[list[dict[str, object]]]:
    rows = []
    try:
        rows.extend(_run(mode, SIZE, goes_on=True))
    finally:
        yield rows


def tables(*words: str) -> Iterator[list[dict[str, object]]]:
    """The words are modes, and `growth` or `events` for those tables instead of the usual one."""
    parts = "growth", "events"
    chosen(words, (*MODES, *parts))  # refuses any other
    missed = []
    for mode in [word for word in words if word in MODES] or MODES:
        if "growth" in words:
            yield [_growth(mode)]
        if "events" in words:
            yield from _events(mode)
        if not set(parts) & set(words):
            row = _hold(mode)
            missed += [mode] * (not row["met"])
            yield [row]
    if missed:
        raise Failure(f"the goal is not met in {', '.join(missed)}")
