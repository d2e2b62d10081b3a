"""Reads a lab's daemons from outside: their CPU time, memory, descriptors, eBPF maps and Hellos."""

import json
import os
import re
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from lsrd.control import client
from lsrd.errors import Failure
from lsrd.lab.lab import Lab


def cpu_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def mebibytes(pid: int, field: str) -> float:
    return mebibytes_in(Path(f"/proc/{pid}/status"), field)


def own_mebibytes(pid: int) -> float:
    """Return a process's memory. A shared page is divided among the processes that share it."""
    return mebibytes_in(Path(f"/proc/{pid}/smaps_rollup"), "Pss")


def mebibytes_in(path: Path, field: str) -> float:
    return _number(field, path.read_text()) / 1024


def descriptors(pid: int) -> int:
    return len(list(Path(f"/proc/{pid}/fd").iterdir()))


def map_mebibytes(pid: int) -> float:
    """Return the kernel memory that a daemon's eBPF maps take."""
    return sum(_number("memlock", info) for info in _maps(pid).values()) / 2**20


def map_entries(pid: int) -> int:
    """Count the entries of the maps that grow and shrink. Arrays and LRU maps do not."""
    entries = 0
    for number in _maps(pid):
        if _bpftool("show", number)["type"] in ("hash", "percpu_hash", "lpm_trie"):
            entries += len(_bpftool("dump", number))
    return entries


def _bpftool(verb: str, number: int):
    command = ["bpftool", "--json", "map", verb, "id", str(number)]
    try:
        return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    except FileNotFoundError:
        raise Failure("this benchmark needs bpftool") from None


def _maps(pid: int) -> dict[int, str]:
    return {_number("map_id", info): info for info in _descriptions(pid) if "map_id:" in info}


def _descriptions(pid: int) -> Iterator[str]:
    for path in Path(f"/proc/{pid}/fdinfo").iterdir():
        with suppress(FileNotFoundError):  # a client has just left
            yield path.read_text()


def _number(field: str, text: str) -> int:
    return int(re.search(rf"^{field}:\s*(\d+)", text, re.MULTILINE)[1])


class Pulse:
    """Watches for the longest time during which any daemon of a lab sends no Hello."""

    def __init__(self, lab: Lab) -> None:
        self._longest = 0.0
        self._last = dict.fromkeys(lab.configs, time.time())
        for router in lab.configs:
            with lab.inside(router):
                threading.Thread(target=self._follow, args=(router,), daemon=True).start()

    def take(self) -> float:
        """Return the longest silence since the last call."""
        longest, self._longest = self._longest, 0.0
        return max(longest, time.time() - min(self._last.values()))

    def _follow(self, router: str) -> None:
        with suppress(Failure):  # the lab has ended
            for line in client.follow("debug", protocol="neighbors"):
                if line and line["direction"] == "out":
                    self._longest = max(self._longest, line["time"] - self._last[router])
                    self._last[router] = line["time"]


def lost_neighbours(lab: Lab) -> int:
    """Count how often a daemon has seen a neighbour's Hellos time out."""
    return sum(lab.log_path(router).read_text().count(" is stale") for router in lab.configs)
