"""Compares the time and memory of whole `lsrd sim` commands with another revision's, and ns-2's."""

import json
import shutil
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from math import inf
from pathlib import Path
from random import Random
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

from benchmarks.against import built, python_of
from benchmarks.hops import Row
from lsrd import traffic
from lsrd.errors import Failure
from lsrd.topology.graphs.random_graph import random_graph
from lsrd.trees.mode import mode_choices

ROUTERS = {"datagrams": 50, "start": 1024, "modes": 1024, "large": 10000, "ns2": 1024}
"""The parts of the benchmark, each with the size of its network."""
MEMBERS = 10
START = 0.5
MAX_SECONDS, MAX_MEMORY = 300, 6 << 30
"""A command is ended at these limits."""

_HERE = Path(__file__).resolve().parent


class _Stream(NamedTuple):
    """One stream to ten members of a random network."""

    routers: int
    datagrams: int = 20
    rate: int = 20

    def __str__(self) -> str:
        return f"{self.datagrams:,} datagrams on random:{self.routers}"

    @property
    def duration(self) -> float:
        return START + self.datagrams / self.rate + 0.5

    @property
    def ends(self) -> list[str]:
        """The source's router, and then those of the members."""
        return [f"r{n + 1}" for n in Random(1).sample(range(self.routers), MEMBERS + 1)]


class _Usage(NamedTuple):
    """What one command took. Its seconds are infinite if it was ended at `MAX_SECONDS`."""

    seconds: float
    mebibytes: float
    delivered: int | None


def _run(folder: Path, *command: object) -> _Usage:
    limited = sys.executable, "-IS", _HERE / "usage.py", MAX_SECONDS, MAX_MEMORY, *command
    done = subprocess.run(list(map(str, limited)), cwd=folder, capture_output=True, text=True)
    output, _, last_line = done.stdout.rstrip().rpartition("\n")
    status, seconds, mebibytes = map(float, last_line.split() or (1, 0, 0))
    if status == -signal.SIGXCPU:
        return _Usage(inf, mebibytes, None)
    if status:
        raise Failure(f"{' '.join(map(str, command))} failed: {done.stderr.strip()[-500:]}")
    return _Usage(seconds, mebibytes, json.loads(output)["delivered"])


def _lsrd(folder: Path, routers: int, *options: object) -> Callable[[], _Usage]:
    python = python_of(folder)
    return lambda: _run(
        folder, python, "-m", "lsrd", "sim", f"random:{routers}", "--json", *options
    )


def _scenario(scratch: Path, stream: _Stream) -> Path:
    source, *members = (f"{router}-host" for router in stream.ends)
    sending = {"at": f"{START}s", "stream": source, "count": stream.datagrams, "rate": stream.rate}
    file = scratch / "scenario.yml"
    file.write_text(
        json.dumps({"duration": f"{stream.duration}s", "events": [{"join": members}, sending]})
    )
    return file


def _ns2(scratch: Path, stream: _Stream) -> Callable[[], _Usage]:
    graph = random_graph(f"random:{stream.routers}")
    variables = {
        "routers": " ".join(f"r{number}" for number in range(1, stream.routers + 1)),
        "links": " ".join(f"r{edge.source} r{edge.target}" for edge in graph.edges),
        "sender": stream.ends[0],
        "members": " ".join(stream.ends[1:]),
        "start": START,
        "duration": stream.duration,
        "count": stream.datagrams,
        "rate": stream.rate,
        "size": traffic.SIZE,
    }
    file = scratch / "variables.tcl"
    file.write_text("".join(f"set {name} {{{value}}}\n" for name, value in variables.items()))
    return lambda: _run(scratch, "ns", _HERE / "dense.tcl", file)


def _compare(rounds: int, contenders: Mapping[str, Callable[[], _Usage]]) -> list[Row]:
    """Let commands take turns. Each is compared with the first, by the median of the rounds."""
    results = [[run() for run in contenders.values()] for _ in range(rounds)]
    rows: list[Row] = []
    for name, usages in zip(contenders, zip(*results, strict=True), strict=True):
        seconds = median(each.seconds for each in usages)
        share = median(a.seconds / b[0].seconds for a, b in zip(usages, results, strict=True))
        is_known = 0 < share < inf
        rows.append(
            {
                "command": name,
                "delivered": usages[0].delivered,
                "CPU seconds": f"over {MAX_SECONDS}" if seconds == inf else f"{seconds:.2f}",
                "peak MiB": round(max(each.mebibytes for each in usages)),
                "time, relative": f"{share:.3g}" if is_known else None,
                "speed, relative": f"{1 / share:.3g}" if is_known else None,
            }
        )
    return rows


def _part(name: str, routers: int, revision: str, theirs: Path, scratch: Path) -> list[list[Row]]:
    ours, network = _HERE.parent, f"random:{routers}"
    if name == "datagrams":
        stream = _Stream(routers, 20_000, 1000)
        options = "--scenario", _scenario(scratch, stream)
        sides = {revision: theirs, "this tree": ours}
        runs = {f"{side}, {stream}": _lsrd(at, routers, *options) for side, at in sides.items()}
        return [_compare(5, runs)]
    if name == "ns2":
        tables = []
        for stream in _Stream(ROUTERS["datagrams"], 20_000, 1000), _Stream(routers):
            runs = {
                f"ns-2, {stream}": _ns2(scratch, stream),
                "this tree": _lsrd(ours, stream.routers, "--scenario", _scenario(scratch, stream)),
            }
            tables.append(_compare(5 if stream.routers < 200 else 1, runs))
        return tables
    if name == "large":
        usual = min(routers, ROUTERS["start"])
        runs = {f"{revision}, random:{usual}": _lsrd(theirs, usual)}
        return [_compare(1, runs | {f"this tree, {network}": _lsrd(ours, routers)})]
    runs = {f"{revision}, {network}": _lsrd(theirs, routers)}
    if name == "start":
        return [_compare(5, runs | {"this tree": _lsrd(ours, routers)})]
    for mode in mode_choices():
        runs[f"this tree, {mode}"] = _lsrd(ours, routers, "--mode", mode)
    return [_compare(1, runs)]


def tables(*words: str) -> Iterator[list[Row]]:
    """The first word is a git revision or a checkout. Others name parts, as `modes` or `modes=99`.

    The number is that of the routers.
    """
    parts = [word.partition("=")[::2] for word in words[1:] or ROUTERS]
    if not words or not all(name in ROUTERS and _is_a_size(size) for name, size in parts):
        raise Failure(
            f"name a git revision or a checkout, and then perhaps some of {', '.join(ROUTERS)};"
            f" write modes=100 for another number of routers, above {MEMBERS}"
        )
    with ExitStack() as undo:
        theirs, scratch = built(undo, words[0]), Path(undo.enter_context(TemporaryDirectory()))
        for folder in theirs, _HERE.parent:  # to warm up
            _lsrd(folder, MEMBERS)()
        for name, size in parts:
            if name == "ns2" and not shutil.which("ns"):
                raise Failure("the part ns2 needs ns-2; on Debian, run: apt-get install ns2")
            yield from _part(name, int(size or ROUTERS[name]), words[0], theirs, scratch)


def _is_a_size(text: str) -> bool:
    return not text or (text.isdecimal() and int(text) > MEMBERS)
