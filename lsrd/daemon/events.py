"""Distributes the router's events, such as a neighbour going down, to those who watch the daemon.

Each event goes to the log (rate-limited), to every `lsrd events` client, and to MQTT. This module
also counts the events for the metrics, and collects the state and the counters that MQTT carries.
"""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import count, islice
from typing import Any

from lsrd.config.settings import Settings
from lsrd.core.host import Event
from lsrd.core.protocol import Metric, Row
from lsrd.daemon.control import ControlConnection
from lsrd.daemon.metrics.series import single
from lsrd.daemon.mqtt import MqttPublisher
from lsrd.forwarding.entry import Label
from lsrd.router.router import Router

log = logging.getLogger("lsrd.daemon")

MAX_COUNTED_TREES = 256
"""The most trees whose counters are published, since reading them takes the router's time."""
MAX_LOGGED = 200
"""Events of one topic logged per period, so a flood cannot fill the disk. Warnings are exempt."""

_LOG_PERIOD = 5.0


class EventDispatcher:
    """Numbers each event, and sends it to the log, the subscribed clients and MQTT."""

    def __init__(
        self, settings: Settings, router: Callable[[], Router], plane: Callable[[], str]
    ) -> None:
        self._router_id = str(settings.router_id)
        self._router = router
        self._plane = plane
        self._numbers = count(1)
        self._logged: Counter[str] = Counter()
        self._published: Counter[str] = Counter()
        self._subscribers: set[ControlConnection] = set()
        self.mqtt = MqttPublisher(self._router_id, settings.mqtt, self._state, self._counters)

    def publish(self, event: Event) -> None:
        self._log(event)
        self._published[event.topic] += 1
        number = next(self._numbers)
        if not (self._subscribers or self.mqtt.is_on):
            return
        line = self._as_json(event, number)
        for client in self._subscribers:
            client.send_update(line)
        self.mqtt.put(line)

    async def follow(self, client: ControlConnection, request: dict[str, Any]) -> None:
        """Serve `lsrd events`: stream events to a client until it disconnects.

        The first line is sent at once, and tells the client that it will get every later event.
        """
        client.answer(self._as_json(Event("follow", f"following router {self._router_id}"), 0))
        self._subscribers.add(client)
        try:
            await client.wait_for_disconnect()
        finally:
            self._subscribers.remove(client)

    def metrics(self) -> Iterator[Metric]:
        """Yield the metrics of the daemon's identity and of its events."""
        names = {"router_id": self._router_id, "dataplane": self._plane()}
        yield single("info", "The router's id and data plane, as labels.", 1, **names)
        yield Metric(
            "events_total",
            "Events, as lsrd events prints them.",
            lambda: ({"topic": topic} for topic in self._published),
            ("topic",),
            lambda row: self._published[row["topic"]],
        )

    def _log(self, event: Event) -> None:
        if event.warning:
            log.warning("%s", event.text)
            return
        if not self._logged:
            asyncio.get_running_loop().call_later(_LOG_PERIOD, self._end_log_period)
        self._logged[event.topic] += 1
        if self._logged[event.topic] <= MAX_LOGGED:
            log.info("%s", event.text)

    def _end_log_period(self) -> None:
        for topic, number in self._logged.items():
            if number > MAX_LOGGED:
                more = number - MAX_LOGGED
                log.info("%d more %s events are not logged; `lsrd events` has all", more, topic)
        self._logged.clear()

    def _as_json(self, event: Event, number: int) -> Row:
        stamp = {"time": time.time(), "router_id": self._router_id, "sequence": number}
        return stamp | event.as_json()

    def _state(self) -> Row:
        return self._router().status() | {"dataplane": self._plane()}

    def _counters(self) -> Row:
        table = self._router().host.table
        trees = [
            {
                "source": entry.source and str(entry.source),
                "group": str(entry.group),
                "label": entry.id.value if isinstance(entry.id, Label) else None,
                **table.totals(entry.id)._asdict(),
            }
            for entry in islice((each for each in table if each.group), MAX_COUNTED_TREES)
        ]
        return {"trees": trees, "drops": {str(why): n for why, n in table.drops().items()}}
