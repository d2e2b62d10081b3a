"""Supplies `lsrd view` with the state of a running lab.

Threads poll each daemon's tables over its control socket and subscribe to its events. The latest
results are combined into a scene, which the HTTP server gives to any page that asks.
"""

import secrets
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import count, islice
from math import inf
from typing import Any

from lsrd.config.document import read_document
from lsrd.config.reader import settings_from
from lsrd.control import client
from lsrd.errors import Failure
from lsrd.lab.files import LabFiles
from lsrd.lab.nsenter import LabClient
from lsrd.lab.registry import LabRecord
from lsrd.lab.rpc import Disconnected
from lsrd.view.cabling import Cabling
from lsrd.view.rates import Rates
from lsrd.view.router_state import RouterState, Row, configured_roles, tables_of
from lsrd.view.scene import chart_of, scene_of
from lsrd.view.server import MAX_CLIENTS
from lsrd.view.trees import NetworkState

MAX_EVENTS = 200
PERIOD = 0.5
TIMEOUT = 3.0
"""The seconds of silence after which a daemon counts as unresponsive, and a page as closed."""


class LabMonitor:
    """Follows one lab. It must be created while the process has a single thread."""

    def __init__(self, record: LabRecord) -> None:
        self.run = secrets.token_hex(8)
        """A random id, by which a page notices that another `lsrd view` has taken over the port."""
        self._lab = LabClient(record)
        outline = self._lab.supervisor.call("outline") | {"name": record.name}
        self.chart = chart_of(outline)
        self._cabling = Cabling(outline)
        self._events: deque[tuple[int, Row]] = deque(maxlen=MAX_EVENTS)
        self._numbers = count(1)
        files = LabFiles(record.directory)
        self._routers = {
            name: _RouterPoller(name, self._lab, files, self._add_event)
            for name, kind in self._cabling.kinds.items()
            if kind == "lsr"
        }
        self._latest: tuple[float, Row | None] = time.monotonic(), None
        self._has_ended = False
        self._pages: dict[str, float] = {}
        """When each open page last asked.

        A page is removed once it is told that the lab has ended.
        """
        self._pages_lock = threading.Lock()

    def follow(self, then: Callable[[], object]) -> None:
        """Start polling, and call `then` once the lab has ended and the open pages know that.

        The polling is done in other threads, because a lab that ends kills every process whose main
        thread is in one of its namespaces.
        """

        def until_it_ends() -> None:
            with suppress(Disconnected):
                while True:
                    time.sleep(PERIOD)
                    self._update_scene()
            self._has_ended = True
            deadline = time.monotonic() + TIMEOUT
            while time.monotonic() < min(deadline, self._last_request() + TIMEOUT):
                time.sleep(PERIOD / 10)
            then()

        for job in *(router.follow for router in self._routers.values()), until_it_ends:
            threading.Thread(target=job, daemon=True).start()

    def state(self, page: str, router: str) -> Row:
        """Return what a page shows now.

        Any thread may call this, and it never waits for the lab.
        """
        has_ended, now = self._has_ended, time.monotonic()
        with self._pages_lock:
            self._pages.pop(page, None)
            if not has_ended:
                self._pages[page] = now
            if len(self._pages) > MAX_CLIENTS:
                del self._pages[next(iter(self._pages))]
        taken, scene = self._latest
        events = self._events.copy()
        return {
            "run": self.run,
            "ended": has_ended,
            "age": now - taken,
            "scene": scene,
            "events": sorted((event for _, event in events), key=lambda event: event["time"]),
            "total": max((number for number, _ in events), default=0),
            "tables": self._routers[router].ask_for_tables() if router in self._routers else None,
        }

    def _last_request(self) -> float:
        with self._pages_lock:
            return max(self._pages.values(), default=-inf)

    def _add_event(self, event: Row) -> None:
        self._events.append((next(self._numbers), event))

    def _update_scene(self) -> None:
        down = set(self._lab.supervisor.call("down"))
        now, routers = time.monotonic(), self._routers
        waits = {name: now - router.answered for name, router in routers.items()}
        unresponsive = {name: round(wait) for name, wait in waits.items() if wait > TIMEOUT}
        found = {name: latest for name, router in routers.items() if (latest := router.latest)}
        states = {name: state for name, (state, _) in found.items()}
        rates = {name: rates for name, (_, rates) in found.items() if name not in unresponsive}
        network = NetworkState(self._cabling, states, down, rates=rates)
        scene = scene_of(network, set().union(*(router.roles for router in routers.values())))
        scene["silent"] = self._lab.supervisor.call("silent")
        scene["dead"] = [name for name, router in routers.items() if router.is_dead]
        self._latest = now, scene | {"unresponsive": list(unresponsive.items())}


class _RouterPoller:
    """Polls one daemon, in a thread of its own so that a frozen daemon delays no other."""

    def __init__(
        self, name: str, lab: LabClient, files: LabFiles, add_event: Callable[[Row], None]
    ) -> None:
        self.latest: tuple[RouterState, Rates] | None = None
        self.is_dead = False
        self.answered = time.monotonic()
        """When the daemon last answered, or was found not to be running."""
        self.roles: Iterable[tuple[str, str]] = ()
        self._name, self._lab, self._add_event = name, lab, add_event
        self._config, self._config_written = files.config(name), 0.0
        self._listener: threading.Thread | None = None
        self._tables: Row | None = None
        self._tables_asked = -inf
        self._wake = threading.Event()

    def ask_for_tables(self) -> Row | None:
        """Return the latest tables, if any.

        They are polled for as long as some page keeps asking.
        """
        self._tables_asked = time.monotonic()
        if not self._tables and not self.is_dead:
            self._wake.set()
        return self._tables

    def follow(self) -> None:
        while True:
            self._read_config()
            try:
                with self._lab.inside(self._name):
                    self._read()
            except client.NoDaemon:
                self.is_dead, self.latest, self._tables = True, None, None
                self.answered = time.monotonic()
            except (Failure, OSError):
                pass  # `answered` grows old, and the page says so
            self._wake.wait(PERIOD)
            self._wake.clear()

    def _read(self) -> None:
        state = RouterState.take(_show)
        now = time.monotonic()
        self.latest = state, Rates(now, state, self.latest[1] if self.latest else None)
        self.is_dead, self.answered = False, now
        if not (self._listener and self._listener.is_alive()):
            self._listener = threading.Thread(target=self._listen, daemon=True)
            self._listener.start()
        is_wanted = now - self._tables_asked < TIMEOUT
        self._tables = {"time": time.time(), "tables": tables_of(_show)} if is_wanted else None

    def _read_config(self) -> None:
        # The daemon also keeps its old config if the new one is bad.
        with suppress(Failure, OSError):
            if self._config_written != (written := self._config.stat().st_mtime):
                self._config_written = written
                self.roles = configured_roles(settings_from(read_document(self._config)))

    def _listen(self) -> None:
        """Collect the daemon's events.

        This thread inherits the router's namespace from its parent.
        """
        with suppress(Failure, OSError):
            for event in islice(client.follow("events"), 1, None):  # the first is a greeting
                row = {key: event[key] for key in ("time", "topic", "text")}
                self._add_event(row | {"node": self._name})


def _show(what: str) -> Any:
    return client.ask("show", what=what)
