"""Measures contenders in alternating rounds, so that the machine's load affects all alike."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from statistics import median, quantiles

CPUS = sorted(os.sched_getaffinity(0))[:2]
CORES = range(1, len(CPUS) + 1)

Rounds = Sequence[Mapping[str, float]]


def take_turns(contenders: Mapping[str, Callable[[], float]], rounds: int) -> Rounds:
    """Return each round's measurements. A first round warms up, and is left out."""
    return [{name: run() for name, run in contenders.items()} for _ in range(rounds + 1)][1:]


def typical(rounds: Rounds, name: str) -> int:
    return round(median(each[name] for each in rounds))


def ratio(rounds: Rounds, name: str, to: str) -> str | None:
    """The median of the rounds' ratios, and their first and third quartiles."""
    if name not in rounds[0]:
        return None
    low, middle, high = quantiles(each[name] / each[to] for each in rounds)
    digits = 0 if middle >= 10 else 2 if middle >= 0.1 else 3
    return f"{middle:.{digits}f} ({low:.{digits}f}-{high:.{digits}f})"


def on_cores(cores: int, pids: Sequence[int], rate: Callable[[int], float]) -> float:
    """Return the sum of a rate over a thread on each core. `pids` are pinned to those cores."""

    def pinned(core: int) -> float:
        os.sched_setaffinity(0, [CPUS[core]])
        return rate(core)

    for pid in pids:
        os.sched_setaffinity(pid, CPUS[:cores])
    with ThreadPoolExecutor(cores) as threads:
        return sum(threads.map(pinned, range(cores)))
