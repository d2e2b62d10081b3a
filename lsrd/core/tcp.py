"""Defines `Streams`, the TCP service that a host offers to protocols such as LDP.

Connections carry whole messages, and can be signed with the TCP MD5 option (RFC 2385).
"""

from collections.abc import Mapping
from enum import Enum, auto
from ipaddress import IPv4Network
from typing import Protocol

from lsrd.core.message import Message
from lsrd.forwarding.entry import Address

CONNECT_TIME = 3.0
"""Seconds that `connect` waits, so that a lost SYN does not wait out TCP's long back-off."""
NO_ANSWER = "No answer"
"""The end of the error that a handler is given when `CONNECT_TIME` has run out."""

Md5Keys = Mapping[IPv4Network, bytes]
"""A listener's TCP MD5 keys, by the longest prefix that contains the remote address."""


def key_for(keys: Md5Keys, remote: Address) -> bytes | None:
    matches = (prefix for prefix in keys if remote in prefix)
    longest = max(matches, key=lambda prefix: prefix.prefixlen, default=None)
    return keys[longest] if longest else None


class SignatureFault(Enum):
    """Why a connection's TCP MD5 signature is not accepted."""

    WRONG = auto()
    MISSING = auto()
    UNEXPECTED = auto()

    @staticmethod
    def between(ours: bytes | None, theirs: bytes | None) -> "SignatureFault | None":
        """Compare two keys, or two digests. None stands for an end that does not sign."""
        if ours == theirs:
            return None
        if ours and theirs:
            return SignatureFault.WRONG
        return SignatureFault.MISSING if ours else SignatureFault.UNEXPECTED


class Connection(Protocol):
    """A TCP connection that carries whole messages."""

    @property
    def remote(self) -> Address: ...

    @property
    def md5_key(self) -> bytes | None:
        """The key that signs this connection. A later change of a listener's keys leaves it."""

    def send(self, message: Message) -> None: ...

    def close(self) -> None:
        """Close the connection once queued messages are sent. Its handler gets no further calls."""


class ConnectionHandler(Protocol):
    """The callbacks by which a protocol learns what happens on one TCP connection."""

    def on_open(self) -> None:
        """Handle the completion of a connection that this router initiated."""

    def on_data(self, message: Message, /) -> None: ...

    def on_close(self, error: str | None) -> None:
        """Handle a close by the other side, or a failure to connect."""


class Acceptor(Protocol):
    """The callbacks by which a protocol learns of connections to a port that it listens on."""

    def on_connection(self, connection: Connection) -> ConnectionHandler: ...

    def on_bad_signature(self, remote: Address, fault: SignatureFault) -> None:
        """Handle a SYN that was dropped, with no answer, because of its TCP MD5 signature."""


class Streams(Protocol):
    """The host's TCP service."""

    def listen(self, port: int, acceptor: Acceptor) -> str | None:
        """Accept connections on a port. Return None, or the reason why that failed."""

    def set_md5_keys(self, port: int, keys: Md5Keys) -> str | None:
        """Replace the keys of a listening port. Return None, or the reason why one was not set."""

    def stop_listening(self, port: int) -> None: ...

    def connect(
        self,
        local: Address,
        remote: Address,
        port: int,
        handler: ConnectionHandler,
        md5_key: bytes | None = None,
    ) -> Connection:
        """Start to connect. The handler is told the outcome later, never during this call."""

    def md5_key_in(self, password_file: str) -> bytes:
        """Return the key in a file that the config names. Ask only at the start and at a reload."""
