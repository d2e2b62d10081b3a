"""Measures how the outage after a cut link depends on the number of groups that cross the link."""

import socket
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from random import Random
from statistics import median
from struct import Struct

from benchmarks.crowd import PORT, Crowd
from benchmarks.turns import ratio, take_turns
from lsrd.errors import Failure
from lsrd.lab.lab import Lab
from lsrd.scenario.modes import group_range
from lsrd.scenario.overlays import with_configs
from lsrd.topology.plan import Plan
from lsrd.topology.sketch import from_sketch

SKETCH = "src-r1-r2-r3 r1-r4=2 r4-r3=2 r3-h1 r3-h2 r3-h3"
"""The link from r1 to r2 is cut, so the ingress itself must move every group."""
HOSTS = ["h1", "h2", "h3"]
GROUPS = "239.1.0.0/16"
SIZE = 10_000
ROUNDS = 9
RATE = 4000
"""Datagrams a second, to all groups together, so that the load does not depend on their number."""
QUIET_TIME, PATIENCE = 1.0, 90.0
GOAL = 2.0

_NUMBER = Struct("!Q56x")


class _Probe(Crowd):
    """Sends to its groups in a random order. A group that is not repaired yet shows as a loss."""

    def outage(self, action: Callable[[], object]) -> float:
        """Return the time from the first datagram that the action loses to the last one."""
        random, times, missing = Random(0), [], set()
        with ThreadPoolExecutor(1) as thread:
            acting, start = None, time.monotonic()
            while True:
                now = time.monotonic()
                if acting is None and now > start + 0.1:
                    acting = thread.submit(action)
                if now >= start + len(times) / RATE:
                    missing.add(len(times))
                    self._send(_NUMBER.pack(len(times)), random.choice(self._groups))
                    times.append(now)
                    continue
                time.sleep(0.5 / RATE)
                missing.difference_update(self._arrived())
                lost = [each for each in missing if times[each] < now - 0.1]
                latest = times[max(lost)] if lost else start
                if acting and acting.done() and now > latest + QUIET_TIME:
                    acting.result()
                    break
                if now > start + PATIENCE:
                    raise Failure(f"datagrams are still lost after {PATIENCE:g} s")
        time.sleep(0.1)
        missing.difference_update(self._arrived())
        return times[max(missing)] - times[min(missing)] + 1 / RATE if missing else 1 / RATE

    def _arrived(self) -> Iterator[int]:
        for receiver in self._receivers:
            with suppress(BlockingIOError):
                while True:
                    yield _NUMBER.unpack(receiver.recv(128, socket.MSG_DONTWAIT))[0]


def _build(stack: ExitStack, mode: str, size: int) -> Callable[[], float]:
    """Start a lab with so many groups, and return a function that cuts its link once."""
    topology = from_sketch(SKETCH)
    config = {"groups": {GROUPS: group_range(mode, lambda: Plan(topology).router_ids["r3"])}}
    lab = stack.enter_context(Lab(Plan(with_configs(topology, config, {}))))
    lab.wait_ready()
    probe = stack.enter_context(_Probe(lab, "src", HOSTS, "239.1.0.1", size, PORT))
    probe.join(by_source=True)

    def cut() -> float:
        if not probe.run_until_all_deliver(PATIENCE):
            raise Failure(f"some of {size} groups do not deliver after {PATIENCE:g} s")
        probe.run(0.5)
        time.sleep(1)  # or the scheduler would hold that burst against the probe and the daemons
        seconds = probe.outage(partial(lab.set_link, "r1", "r2", False))
        lab.set_link("r1", "r2", True)
        lab.wait_ready()
        probe.outage(lambda: time.sleep(2))
        return 1000 * seconds

    return cut


def tables(*modes: str) -> Iterator[list[dict[str, object]]]:
    """The words are modes. Only `bier`, the default, has a goal."""
    sys.setswitchinterval(1 / RATE)  # so that the probe goes on while the link is being cut
    for mode in modes or ["bier"]:
        one, many = "1 group, ms", f"{SIZE} groups, ms"
        with ExitStack() as stack:
            cuts = {one: _build(stack, mode, 1), many: _build(stack, mode, SIZE)}
            rounds = take_turns(cuts, ROUNDS)
        medians = {name: round(median(each[name] for each in rounds), 1) for name in cuts}
        yield [{"mode": mode, **medians, "ratio": ratio(rounds, many, one)}]
        if not modes and medians[many] > GOAL * medians[one]:
            raise Failure(f"{SIZE} groups take more than {GOAL:g} times as long as one")
