"""Runs the state machine of one LDP session over its TCP connection (RFC 5036, section 2.5.4).

A `Session` negotiates parameters, exchanges KeepAlives, and batches outgoing messages into PDUs. It
passes address and label messages on to its `Peer`.
"""

from dataclasses import replace
from enum import StrEnum
from math import ceil
from typing import Protocol

from lsrd.clock import Timer
from lsrd.core.host import Host
from lsrd.core.message import Message
from lsrd.core.tcp import Connection
from lsrd.services.ldp.messages import (
    MAX_PDU,
    Initialization,
    KeepAlive,
    LabelMessage,
    LdpId,
    Notification,
    Pdu,
    SessionMessage,
    Unreadable,
)
from lsrd.services.ldp.multipoint import OUR_CAPABILITIES
from lsrd.services.ldp.settings import LdpSettings
from lsrd.services.ldp.status import Status

_LONGEST_DEFAULTED_PDU = 255


class SessionState(StrEnum):
    NON_EXISTENT = "non-existent"
    INITIALIZED = "initialized"
    OPENSENT = "opensent"
    OPENREC = "openrec"
    OPERATIONAL = "operational"


class SessionListener(Protocol):
    """What a session needs from its peer."""

    id: LdpId

    def on_operational(self) -> None: ...

    def on_message(self, message: SessionMessage) -> None:
        """Handle an address or label message from an operational session."""

    def on_notification(self, notification: Notification, received: bool) -> None: ...

    def on_closed(self, error: str | None, opened_at: float | None) -> None:
        """Called when the session ends. `opened_at` is None if the connection was never made."""


class Session:
    """One TCP connection to a peer. A new connection always gets a new `Session`."""

    connection: Connection

    def __init__(
        self, host: Host, settings: LdpSettings, listener: SessionListener, is_active: bool
    ) -> None:
        self.state = SessionState.NON_EXISTENT
        self.theirs: Initialization | None = None
        """The peer's Initialization, once it has been accepted."""
        self.round_trip = 0.0
        """Seconds from this router's Initialization to the KeepAlive that answered it."""
        self._clock = host.clock
        self._opened_at: float | None = None
        self._initialization_sent_at = 0.0
        self._settings = settings
        self._listener = listener
        self._us = LdpId(host.router_id)
        self._is_active = is_active
        self._has_ended = False
        self._error: str | None = None
        self._last_id = 0
        self._outbox: list[SessionMessage] = []
        self._flushing = Timer(host.clock, self._flush)
        self._keepalive_sender = Timer(host.clock, lambda: self.send(KeepAlive()))
        self._keepalive_timer = Timer(host.clock, lambda: self.end(Status.KEEPALIVE_TIMER_EXPIRED))
        self._keepalive_timer.start(self.keepalive_time)

    @property
    def keepalive_time(self) -> int:
        ours = ceil(self._settings.keepalive_time)
        return min(ours, self.theirs.keepalive) if self.theirs else ours

    @property
    def max_pdu(self) -> int:
        longest = self.theirs.max_pdu if self.theirs else 0
        return min(longest, MAX_PDU) if longest > _LONGEST_DEFAULTED_PDU else MAX_PDU

    @property
    def on_demand(self) -> bool:
        """Whether both sides have proposed Downstream on Demand (section 3.5.3)."""
        we_propose = self._settings.setup != "control-driven"
        return we_propose and bool(self.theirs and self.theirs.on_demand)

    def send(self, message: SessionMessage) -> int:
        """Queue a message, and return its Message ID.

        All that one event queues is sent together.
        """
        self._last_id = self._last_id % 0xFFFFFFFF + 1
        if not self._has_ended:
            self._outbox.append(replace(message, id=self._last_id))
            if not self._flushing.running:
                self._flushing.start(0)
        return self._last_id

    def notify(self, status: Status, about: SessionMessage | None = None) -> None:
        self._notify(status, about, status.is_fatal)

    def end(self, status: Status | None, about: SessionMessage | None = None) -> None:
        """Close the session. With a `status`, first send the peer a fatal Notification."""
        if self._has_ended:
            return
        if status is not None and self.state is not SessionState.NON_EXISTENT:
            self._notify(status, about, fatal=True)
            self._flush()
        self._has_ended, self.state = True, SessionState.NON_EXISTENT
        for timer in self._flushing, self._keepalive_sender, self._keepalive_timer:
            timer.stop()
        self.connection.close()
        self._listener.on_closed(self._error, self._opened_at)

    def on_open(self) -> None:
        self.state, self._opened_at = SessionState.INITIALIZED, self._clock.time()
        if self._is_active:
            self._send_initialization()
            self.state = SessionState.OPENSENT

    def on_close(self, error: str | None) -> None:
        self._error = error
        self.end(None)

    def on_data(self, pdu: Message) -> None:
        assert isinstance(pdu, Pdu)
        if not self._has_ended:
            self._keepalive_timer.start(self.keepalive_time)
        for message in pdu.messages:
            if self._has_ended:
                return
            if pdu.sender != self._listener.id and not isinstance(message, Unreadable):
                self.end(Status.BAD_LDP_IDENTIFIER if self.theirs else Status.REJECTED_NO_HELLO)
            else:
                self._step(message)

    def _step(self, message: SessionMessage) -> None:
        match self.state, message:
            case SessionState.OPERATIONAL, Unreadable() if not message.status.is_fatal:
                self.notify(message.status, message)
            case _, Unreadable():
                self.end(message.status, message)
            case _, Notification():
                self._listener.on_notification(message, received=True)
                if message.fatal:
                    self.end(None)
            case SessionState.INITIALIZED | SessionState.OPENSENT, Initialization():
                self._negotiate(message)
            case SessionState.OPENREC, KeepAlive():
                self.state = SessionState.OPERATIONAL
                self.round_trip = self._clock.time() - self._initialization_sent_at
                self._listener.on_operational()
            case SessionState.OPERATIONAL, KeepAlive():
                pass
            case SessionState.OPERATIONAL, _ if not isinstance(message, Initialization):
                self._listener.on_message(message)
            case _:
                self.end(Status.SHUTDOWN, message)

    def _negotiate(self, theirs: Initialization) -> None:
        if theirs.version != 1:
            self.end(Status.BAD_PROTOCOL_VERSION, theirs)
        elif theirs.receiver != self._us:
            self.end(Status.REJECTED_NO_HELLO, theirs)
        elif not theirs.keepalive:
            self.end(Status.REJECTED_BAD_KEEPALIVE_TIME, theirs)
        else:
            self.theirs, self.state = theirs, SessionState.OPENREC
            self._keepalive_timer.start(self.keepalive_time)
            if not self._is_active:
                self._send_initialization()
            self.send(KeepAlive())

    def _send_initialization(self) -> None:
        settings = self._settings
        ours = Initialization(
            receiver=self._listener.id,
            keepalive=ceil(settings.keepalive_time),
            on_demand=settings.setup != "control-driven",
            loop_detection=settings.loop_detection,
            path_limit=settings.max_hops if settings.loop_detection else 0,
            capabilities=OUR_CAPABILITIES,
        )
        self._initialization_sent_at = self._clock.time()
        self.send(ours)

    def _notify(self, status: Status, about: SessionMessage | None, fatal: bool) -> None:
        kind = about.about_type if isinstance(about, Unreadable) else about.type if about else 0
        notification = Notification(status, fatal, about.id if about else 0, kind)
        if isinstance(about, LabelMessage):
            is_abort = status is Status.LABEL_REQUEST_ABORTED
            aborted = (about.request_id or about.id) if is_abort else None
            notification = replace(notification, request_id=aborted, forward=about.lsp is not None)
        self._listener.on_notification(notification, received=False)
        self.send(notification)

    def _flush(self) -> None:
        messages, self._outbox = tuple(self._outbox), []
        self.connection.send(Pdu(self._us, messages, self.max_pdu))
        if self.theirs:
            self._keepalive_sender.start(self.keepalive_time / 3)
