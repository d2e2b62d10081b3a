"""Whether scrapes of 10,000 trees delay Hellos, and what the sampling of their rates costs."""

import json
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http.client import HTTPConnection
from itertools import pairwise
from statistics import median

from benchmarks import gauges
from benchmarks.crowd import Crowd
from benchmarks.turns import ratio
from lsrd.control import client
from lsrd.errors import Failure
from lsrd.lab.lab import Lab
from lsrd.topology.plan import Plan
from lsrd.topology.sketch import from_sketch

SIZE = 10_000
PORT = 9342
HELLO_INTERVAL, MOST_DELAY = 0.02, 0.02
CLIENTS = 0, 1, 8
ROUNDS, ROUND_TIME = 9, 2.0
SAMPLING_ROUNDS, SAMPLING_TIME = 3, 8.0
PATIENCE = 120.0
CONFIG = {
    "metrics": {"listen": f"127.0.0.1:{PORT}"},
    "neighbors": {"hello-interval": f"{HELLO_INTERVAL}s"},
    "igmp": {"query-interval": "1h"},  # answers to queries would fall into only some of the rounds
}


def _sample_every(lab: Lab, interval: str) -> None:
    """Reload the router with this interval, and with its usual Hellos."""
    keys = {"streams": {"sample-interval": interval}, "neighbors": {}}
    lab.config_path("r1").write_text(json.dumps(lab.configs["r1"].document.data | keys))
    lab.ask("r1", "reload")


def _note_hellos(times: list[float]) -> None:
    with suppress(Failure):  # the lab has ended
        for line in client.follow("debug", protocol="neighbors"):
            if line and (line["direction"], line["interface"]) == ("out", "eth1"):
                times.append(line["time"])


def _scrape_until(end: float) -> list[float]:
    """Scrape again and again, and return the seconds that each scrape took."""
    seconds = []
    while (start := time.time()) < end:
        with closing(HTTPConnection("127.0.0.1", PORT)) as connection:
            connection.request("GET", "/metrics")
            text = connection.getresponse().read()
        seconds.append(time.time() - start)
        if (found := text.count(b"\nlsrd_tree_packets_total{")) != SIZE:
            raise Failure(f"a scrape has {found} trees")
    return seconds


def _round(clients: int, hellos: list[float]) -> tuple[float, list[float]]:
    """Return the longest gap between two Hellos, and the time of each scrape."""
    first, end = len(hellos) - 1, time.time() + ROUND_TIME
    with ThreadPoolExecutor(max(CLIENTS)) as threads:
        scrapes = [each for done in threads.map(_scrape_until, [end] * clients) for each in done]
    time.sleep(max(end - time.time(), 0) + 5 * HELLO_INTERVAL)
    return max(later - earlier for earlier, later in pairwise(hellos[first:])), scrapes


def _hello_gaps(lab: Lab) -> list[dict[str, object]]:
    hellos: list[float] = []
    with lab.inside("r1"):
        threading.Thread(target=_note_hellos, args=[hellos], daemon=True).start()
        time.sleep(2)
        results = [{clients: _round(clients, hellos) for clients in CLIENTS} for _ in range(ROUNDS)]
    gaps = [{str(clients): gap for clients, (gap, _) in each.items()} for each in results]
    rows = []
    for clients in CLIENTS:
        scrapes = [seconds for each in results for seconds in each[clients][1]]
        delay = median(each[str(clients)] - each["0"] for each in gaps)
        rows.append(
            {
                "clients": clients,
                "seconds a scrape": round(median(scrapes), 2) if scrapes else None,
                "longest gap, ms": round(1000 * median(each[str(clients)] for each in gaps)),
                "ratio": ratio(gaps, str(clients), "0"),
                "met": delay <= MOST_DELAY,
            }
        )
    return rows


def _sampling(lab: Lab, crowd: Crowd) -> list[dict[str, object]]:
    """Measure the daemon's CPU time while all the streams run, with and without sampling."""
    cores: dict[str, list[float]] = {"1s": [], "18h": []}
    for _ in range(SAMPLING_ROUNDS):
        for interval, found in cores.items():
            _sample_every(lab, interval)
            crowd.run(SAMPLING_TIME)  # the last round of samples ends
            before = gauges.cpu_seconds(lab.pid("r1"))
            crowd.run(SAMPLING_TIME)
            found.append((gauges.cpu_seconds(lab.pid("r1")) - before) / SAMPLING_TIME)
    return [{"sample-interval": key, "cores": round(median(of), 3)} for key, of in cores.items()]


def tables() -> Iterator[list[dict[str, object]]]:
    with (
        Lab(Plan(from_sketch("src-r1 r1-h1 r1-h2 r1-h3")), CONFIG) as lab,
        Crowd(lab, "src", ["h1", "h2", "h3"], "232.1.0.1", SIZE) as crowd,
    ):
        lab.wait_ready()
        crowd.join(by_source=True)
        if not crowd.run_until_all_deliver(PATIENCE):
            raise Failure(f"some trees do not deliver after {PATIENCE:g} s")
        time.sleep(SAMPLING_TIME)  # the router reports that all the streams have stopped
        yield (rows := _hello_gaps(lab))
        yield _sampling(lab, crowd)
    if not all(row["met"] for row in rows):
        raise Failure(f"scrapes delay Hellos by more than {1000 * MOST_DELAY:g} ms")
