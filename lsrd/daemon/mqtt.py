"""Publishes the router's state, counters and events to an MQTT broker.

The router only adds events to a bounded queue, and never waits. A background task connects,
reconnects with back-off, and empties the queue.
"""

import asyncio
import json
import logging
import socket
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from random import uniform
from typing import Any

import aiomqtt
from aiomqtt import MqttError, Will

from lsrd.config.mqtt import MqttSettings
from lsrd.core.protocol import Row
from lsrd.daemon.mqtt_login import MqttLogin

log = logging.getLogger("lsrd.daemon")

KEEPALIVE = 10
WINDOW = 10
"""The most events in flight at once. The router runs between two such batches."""
DRAIN_TIMEOUT = 1.0
"""Seconds that a stopping daemon waits for the broker to take the remaining events."""
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 5.0

_library_log = logging.getLogger("lsrd.daemon.aiomqtt")
_library_log.disabled = True  # aiomqtt would log the same error at every attempt to connect


class MqttClient(aiomqtt.Client):
    """aiomqtt's client, with a race in its socket handling mended."""

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """Watch the socket for writing, unless it has been closed meanwhile.

        aiomqtt 2.5 registers the descriptor one turn of the loop later, when it may be closed or
        reused.
        """

        def watch() -> None:
            if sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), client.loop_write)

        self._loop.call_soon_threadsafe(watch)


class MqttPublisher:
    """Keeps a connection to the broker, and publishes under `lsrd/ROUTER-ID/`."""

    def __init__(
        self,
        router_id: str,
        settings: MqttSettings,
        state: Callable[[], Row],
        counters: Callable[[], Row],
    ) -> None:
        self._router_id = router_id
        self._settings = settings
        self._state = state
        self._counters = counters
        self._login: MqttLogin | None = None
        self._task: asyncio.Task[None] | None = None
        self._wake = asyncio.Event()
        self._closing = False
        self._queue: deque[Row] = deque()
        self._unacknowledged: list[Row] = []
        self._published = self._lost = 0
        self._connected = self._overflowing = False
        self._error: str | None = None

    def use(self, login: MqttLogin | None) -> None:
        """Connect, move to another broker, or with None stop publishing."""
        self._login = login
        self._wake.set()
        if login and (self._task is None or self._task.done()):
            self._task = asyncio.create_task(self._keep_connected())

    @property
    def is_on(self) -> bool:
        return self._login is not None

    def put(self, event: Row) -> None:
        """Queue an event. If the queue is full, the oldest event is dropped and counted."""
        if not self.is_on:
            return
        self._queue.append(event)
        self._wake.set()
        while len(self._queue) > self._settings.max_queued:
            self._queue.popleft()
            self._lost += 1
            if not self._overflowing:
                self._overflowing = True
                log.warning("the oldest events for MQTT are being lost; see mqtt.max-queued")

    async def close(self) -> None:
        self._closing = True
        self._wake.set()
        if self._task and self._connected:
            await asyncio.wait([self._task], timeout=DRAIN_TIMEOUT)

    def status(self) -> Row:
        """Return the MQTT fields of `lsrd show status`."""
        if not self._login:
            return {"mqtt": "off"}
        state = "connected" if self._connected else "disconnected"
        counts = {f"mqtt_{name}": number for name, number in self._event_counts().items()}
        return {"mqtt": state, "mqtt_error": self._error, **counts}

    async def _keep_connected(self) -> None:
        """Connect, and reconnect after each failure, until MQTT is turned off.

        This task is never cancelled: a client that is cancelled while it connects stays connected.
        """
        pause = _FIRST_PAUSE
        while (login := self._login) and not self._closing:
            began = time.monotonic()
            try:
                await self._session(login)
            except* (MqttError, OSError) as faults:
                self._log_failure(login, faults.exceptions[0])
            self._connected = False
            if time.monotonic() - began > _LONGEST_PAUSE:
                pause = _FIRST_PAUSE
            until = time.monotonic() + pause * uniform(0.5, 1)
            while self._login is login and not self._closing and time.monotonic() < until:
                await self._sleep_until(until)
            pause = min(2 * pause, _LONGEST_PAUSE)
        self._queue.clear()
        self._unacknowledged = []

    async def _session(self, login: MqttLogin) -> None:
        client = MqttClient(
            login.url.host,
            login.url.port,
            username=login.user,
            password=login.password,
            tls_context=login.tls,
            identifier=f"lsrd-{self._router_id}",
            will=Will(self._topic("state"), json.dumps(self._offline("lost")), qos=1, retain=True),
            keepalive=KEEPALIVE,
            timeout=KEEPALIVE + 2,  # only the keepalive closes a socket that gets no answer
            max_queued_incoming_messages=1,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_library_log,
        )
        async with client, asyncio.TaskGroup() as tasks:
            self._connected, self._error = True, None
            log.info("publishing to %s", login.url)
            watch = tasks.create_task(_fail_when_disconnected(client))
            try:
                await self._publish_while_in_use(client, login)
            finally:
                watch.cancel()
                await self._publish_offline(client, login)

    async def _publish_while_in_use(self, client: MqttClient, login: MqttLogin) -> None:
        published_state, due = None, 0.0
        while self._login == login and (not self._closing or self._event_counts()["queued"]):
            if (state := self._state()) != published_state:
                published_state = state
                await self._send(client, "state", {"online": True, **state}, retain=True)
            if time.monotonic() >= due and not self._closing:  # the data plane is closing too
                due = time.monotonic() + self._settings.counter_interval
                stamp = {"time": time.time(), "router_id": self._router_id}
                counters = stamp | self._counters() | {"events": self._event_counts()}
                await self._send(client, "counters", counters, retain=True)
            if self._queue or self._unacknowledged:
                await self._send_events(client)
            else:  # the state can change without an event
                self._overflowing = False
                await self._sleep_until(min(due, time.monotonic() + 1))

    async def _send_events(self, client: MqttClient) -> None:
        """Publish one batch of events. If the connection fails, the next one resends the batch."""
        batch = self._unacknowledged
        while self._queue and len(batch) < WINDOW:
            batch.append(self._queue.popleft())
        await asyncio.gather(*(self._send(client, f"events/{e['topic']}", e) for e in batch))
        self._published += len(batch)
        batch.clear()

    async def _publish_offline(self, client: MqttClient, login: MqttLogin) -> None:
        """Publish that the router is offline.

        This is needed after a time-out too, since the broker discards the will of a client that
        disconnects.
        """
        cause = "stopped" if self._closing or self._login != login else "lost"
        with suppress(MqttError, TimeoutError):
            async with asyncio.timeout(DRAIN_TIMEOUT):
                await self._send(client, "state", self._offline(cause), retain=True)

    async def _send(
        self, client: MqttClient, topic: str, payload: Row, retain: bool = False
    ) -> None:
        await client.publish(self._topic(topic), json.dumps(payload), qos=1, retain=retain)

    async def _sleep_until(self, until: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(until - time.monotonic()):
                await self._wake.wait()
        self._wake.clear()

    def _topic(self, name: str) -> str:
        return f"lsrd/{self._router_id}/{name}"

    def _offline(self, cause: str) -> Row:
        return {"online": False, "router_id": self._router_id, "cause": cause}

    def _event_counts(self) -> dict[str, int]:
        queued = len(self._queue) + len(self._unacknowledged)
        return {"published": self._published, "queued": queued, "lost": self._lost}

    def _log_failure(self, login: MqttLogin, fault: BaseException) -> None:
        error = "the connection was lost" if self._connected else str(fault)
        if error != self._error:
            self._error = error
            log.warning("cannot publish to %s, and will keep trying: %s", login.url, error)


async def _fail_when_disconnected(client: MqttClient) -> None:
    """Raise as soon as the connection to the broker is lost.

    lsrd subscribes to nothing, but only the iterator over messages reports the loss at once.
    """
    async for _ in client.messages:
        pass
