"""Represents one LDP peer, and keeps a session open with it.

A `Peer` exists while it has a Hello adjacency. It opens or accepts the TCP connection, retries with
back-off when the session fails, and records the addresses that the peer advertises.
"""

from ipaddress import IPv4Address
from typing import NamedTuple, Protocol

from lsrd.clock import Timer
from lsrd.core.host import Event, Host, NextHop
from lsrd.core.protocol import Row
from lsrd.core.tcp import NO_ANSWER, Connection, SignatureFault
from lsrd.forwarding.entry import Address, Branch, Mac
from lsrd.services.ldp.messages import (
    PORT,
    Addresses,
    AddressWithdraw,
    LdpId,
    Notification,
    SessionMessage,
)
from lsrd.services.ldp.passwords import FAULTS, explain_silence
from lsrd.services.ldp.session import Session, SessionState
from lsrd.services.ldp.settings import LdpSettings
from lsrd.services.ldp.status import Status, capability_name
from lsrd.services.nexthops.service import NextHops

IMPLICIT_NULL = 3
MAX_ADDRESSES = 8192

_FAILURE_BACKOFF = 0.1, 2.0
"""The first and the longest pause, in seconds, before another attempt to connect."""
_REJECTION_BACKOFF = 15.0, 120.0  # RFC 5036, section 2.5.3
_SHORT_LIFE = 2.0
_MAX_SHORT_LIVES = 4
"""How many connections in a row may end within `_SHORT_LIFE` seconds before that counts as a
rejection.
"""
_MIN_RETRY_INTERVAL = 1.0
"""The fewest seconds between two attempts, when a new Hello or route cuts the back-off short."""


class Adjacency(NamedTuple):
    """A Hello adjacency: a peer on one link, with the source address and MAC of its Hellos."""

    peer: "Peer"
    interface: str
    address: IPv4Address
    mac: Mac

    def has_address(self, address: Address) -> bool:
        """Tell whether a route with this gateway leads to the peer."""
        known = self.address, self.peer.id.router, self.peer.transport
        return address in known or address in self.peer.addresses

    def branch(self, label: int) -> Branch:
        """Return the branch that sends a packet to the peer, with a label from that peer."""
        labels = () if label == IMPLICIT_NULL else (label,)
        return Branch(self.interface, self.mac, labels, gateway=self.address)


class PeerListener(Protocol):
    def on_peer_changed(self, peer: "Peer") -> None:
        """Called when a peer's session, addresses or adjacencies change."""

    def on_peer_message(self, peer: "Peer", message: SessionMessage) -> None: ...


class Peer:
    """An LSR with which this router has at least one Hello adjacency, and perhaps a session."""

    def __init__(
        self,
        host: Host,
        settings: LdpSettings,
        next_hops: NextHops,
        listener: PeerListener,
        ldp_id: LdpId,
        transport: IPv4Address,
        md5_key: bytes | None,
    ) -> None:
        self.id, self.transport = ldp_id, transport
        self.md5_key = md5_key
        self.adjacencies: dict[str, Adjacency] = {}
        self.addresses: set[Address] = set()
        self.session: Session | None = None
        self.is_up = False
        self.ended_by_notification = False
        """Whether the last session was ended by a Notification, as opposed to a broken
        connection."""
        self.is_restarting = False
        """Whether the peer is an lsrd router whose daemon has ended, and whose labels are kept
        meanwhile."""
        self.keeps_forwarding = False
        """Whether the peer is restarting, and its kernel goes on switching labels meanwhile."""
        self._next_hops = next_hops
        self._host = host
        self._settings = settings
        self._listener = listener
        self._own_transport = settings.transport_address or host.router_id
        self._last_notification: str | None = None
        self._was_rejected = self._missed_our_hellos = False
        self._route: tuple[NextHop, ...] = ()
        """The route to the peer at the time when it last rejected a session for lack of a Hello."""
        self._holds_down = False
        self._error: str | None = None
        self._pause = self._up_since = self._tried_at = 0.0
        self._short_lives = 0
        self._retry = Timer(host.clock, self.connect)

    def __str__(self) -> str:
        return str(self.id.router)

    @property
    def is_passive(self) -> bool:
        """Whether the peer has the passive role.

        The higher transport address connects (section 2.5.2).
        """
        return self.transport < self._own_transport

    @property
    def has_usable_labels(self) -> bool:
        return self.is_up or self.keeps_forwarding

    @property
    def on_demand(self) -> bool:
        return bool(self.session and self.session.on_demand)

    def has(self, capability: int) -> bool:
        """Tell whether the peer announced a capability for the current session."""
        theirs = self.session.theirs if self.session else None
        return bool(theirs and capability in theirs.capabilities)

    def send(self, message: SessionMessage) -> int:
        """Send a message, and return its Message ID, or 0 if there is no session."""
        return self.session.send(message) if self.session else 0

    def notify(self, status: Status, about: SessionMessage) -> None:
        if self.session:
            self.session.notify(status, about)

    @property
    def is_held_down(self) -> bool:
        """Whether the peer is refused for now, because it exceeded a limit.

        A new session would exceed that limit again at once.
        """
        return self._holds_down and self._retry.running

    def connect(self) -> None:
        """Open the TCP connection, if this router has the active role and no session yet."""
        self._next_hops.untrack(self.transport, self._on_route_changed)
        if self.is_passive and not self.session:
            self._tried_at = self._host.clock.time()
            session = self.session = Session(self._host, self._settings, self, is_active=True)
            ends = self._own_transport, self.transport
            session.connection = self._host.streams.connect(*ends, PORT, session, self.md5_key)

    def set_md5_key(self, key: bytes | None) -> None:
        """Use the key of a reloaded config. If it has changed, start a new session at once."""
        if key == self.md5_key:
            return
        self._host.report("ldp", f"the TCP MD5 password for {self} has changed")
        self.end_session(Status.SHUTDOWN)
        self.md5_key, self._error = key, None
        if not self.is_held_down:
            self._pause, self._short_lives = 0.0, 0
            self._retry.start(_FAILURE_BACKOFF[0])

    def on_bad_signature(self, fault: SignatureFault) -> None:
        self._report_failure(FAULTS[fault], is_warning=True)

    def on_reconfigured(self) -> None:
        """Stop backing off.

        The peer's Hellos have a new Configuration Sequence Number (section 3.5.2).
        """
        if self.is_up or self.is_held_down or not self.is_passive:
            return
        if self._host.clock.time() >= self._tried_at + _MIN_RETRY_INTERVAL:
            self.end_session(None)  # TCP may be backing off too
        self._pause, self._short_lives = 0.0, 0
        if not self.session:
            self._retry.start(_FAILURE_BACKOFF[0] / 10)

    def accept(self, connection: Connection) -> Session:
        """Start a session on an incoming connection.

        It replaces any earlier one, which the peer has lost.
        """
        self.end_session(Status.SHUTDOWN)
        session = self.session = Session(self._host, self._settings, self, is_active=False)
        session.connection = connection
        session.on_open()
        return session

    def end_session(self, status: Status | None) -> None:
        if self.session:
            self.session.end(status)

    def close(self, status: Status) -> None:
        """End the session and stop retrying, because the last adjacency has gone."""
        self.end_session(status)
        self._retry.stop()
        self._next_hops.untrack(self.transport, self._on_route_changed)

    def on_operational(self) -> None:
        self.is_up, self._error, self._up_since = True, None, self._host.clock.time()
        self.ended_by_notification = False
        self._host.publish(Event("ldp", f"the LDP session with {self} is up"))
        self._listener.on_peer_changed(self)

    def on_message(self, message: SessionMessage) -> None:
        match message:
            case Addresses() if len(self.addresses.union(message.addresses)) > MAX_ADDRESSES:
                self.end_session(Status.NO_LABEL_RESOURCES)
            case Addresses():
                self.addresses.update(message.addresses)
                self._listener.on_peer_changed(self)
            case AddressWithdraw():
                self.addresses.difference_update(message.addresses)
                self._listener.on_peer_changed(self)
            case _:
                self._listener.on_peer_message(self, message)

    def on_notification(self, notification: Notification, received: bool) -> None:
        self._last_notification = f"{'received' if received else 'sent'} {notification.status}"
        status = notification.status
        is_rejection = status.name.startswith("REJECTED") or status is Status.NO_LABEL_RESOURCES
        is_rejection |= received and not self.is_up  # any reply to our Initialization
        self._was_rejected = notification.fatal and is_rejection
        self._missed_our_hellos = received and status is Status.REJECTED_NO_HELLO
        self._holds_down = self._was_rejected and self.is_up and not received
        if notification.fatal:
            self.ended_by_notification = True
            self._host.publish(Event("ldp", f"LDP with {self}: {self._last_notification}"))
        elif received and self.is_up:
            self._listener.on_peer_message(self, notification)

    def on_closed(self, error: str | None, opened_at: float | None) -> None:
        if error and error.endswith(NO_ANSWER):
            is_signed = self.md5_key is not None
            self._report_failure(f"{error}; {explain_silence(is_signed)}", is_warning=is_signed)
        elif error:
            self._report_failure(error)
        self._back_off(opened_at)
        was_up, self.is_up, self.session = self.is_up, False, None
        self.addresses.clear()
        if was_up:
            self._host.publish(Event("ldp", f"the LDP session with {self} is down"))
            self._listener.on_peer_changed(self)

    def _report_failure(self, error: str, is_warning: bool = False) -> None:
        """Log why there is no session, unless the last attempt failed in the same way."""
        if error != self._error and not self.is_up:
            self._error = error
            self._host.publish(Event("ldp", f"no LDP session with {self} yet: {error}", is_warning))

    def _back_off(self, opened_at: float | None) -> None:
        """Schedule the next attempt.

        `opened_at` is when the last connection opened, or None if it never did.
        """
        now = self._host.clock.time()
        if self.is_up and now - self._up_since > self._pause:
            self._pause = 0.0
        if opened_at is not None:
            self._short_lives = self._short_lives + 1 if now - opened_at < _SHORT_LIFE else 0
        is_rejected = self._was_rejected or self._short_lives > _MAX_SHORT_LIVES
        first, longest = _REJECTION_BACKOFF if is_rejected else _FAILURE_BACKOFF
        self._pause, self._was_rejected = min(max(2 * self._pause, first), longest), False
        self._retry.start(self._pause)
        if self._missed_our_hellos and self.is_passive:
            self._route = self._next_hops.resolve(self.transport).hops
            self._next_hops.track(self.transport, self._on_route_changed, warn=False)
        self._missed_our_hellos = False

    def _on_route_changed(self) -> None:
        """Retry early if the route to a peer that missed our Hellos has changed.

        A new route suggests that a link has been repaired.
        """
        if self._next_hops.resolve(self.transport).hops != self._route:
            earliest = self._tried_at + _MIN_RETRY_INTERVAL
            self._retry.start(max(0.0, earliest - self._host.clock.time()))

    def row(self) -> Row:
        session = self.session
        theirs = session.theirs if session else None
        return {
            "peer": str(self),
            "state": str(session.state if session else SessionState.NON_EXISTENT),
            "role": "active" if self.is_passive else "passive",
            "transport": str(self.transport),
            "md5": self.md5_key is not None,
            "interfaces": list(self.adjacencies),
            "labels": theirs and ("on-demand" if self.on_demand else "unsolicited"),
            "keepalive": session.keepalive_time if session and theirs else None,
            "capabilities": list(map(capability_name, theirs.capabilities if theirs else ())),
            "error": self._error,
            "last_notification": self._last_notification,
        }
