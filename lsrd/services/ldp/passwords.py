"""Chooses the TCP MD5 key of each LDP peer (RFC 5036, section 2.9), and describes its failures.

The config names a peer by its LSR id, but TCP knows it only by its transport address. So the keys
of the listening socket follow the peers' Hellos.
"""

from collections.abc import Iterable
from ipaddress import IPv4Address, IPv4Network

from lsrd.core.tcp import Md5Keys, SignatureFault, Streams
from lsrd.services.ldp.settings import LdpSettings

FAULTS = {
    SignatureFault.WRONG: "wrong TCP MD5 key: the peer signs with another password",
    SignatureFault.MISSING: (
        "missing TCP MD5 key: this router has a password, and the peer has none"
    ),
    SignatureFault.UNEXPECTED: (
        "missing TCP MD5 key: the peer has a password, and this router has none; "
        "set ldp.password-file"
    ),
}
"""What the passive router logs about a connection that it has refused."""


def explain_silence(is_signed: bool) -> str:
    """Return what the active router logs about an unanswered SYN, whose cause it cannot see."""
    if is_signed:
        return "probably a wrong TCP MD5 key: the peer has another password, or none"
    return "the peer may have no route back, or may expect a TCP MD5 key (ldp.password-file)"


class Passwords:
    """The keys that the config's password files held at the start or at the last reload."""

    def __init__(self) -> None:
        self._default: bytes | None = None
        self._by_router: dict[IPv4Address, bytes] = {}

    def load(self, settings: LdpSettings, streams: Streams) -> None:
        default, key_in = settings.password_file, streams.md5_key_in
        self._default = key_in(default) if default else None
        self._by_router = {
            router: key_in(peer.password_file) for router, peer in settings.peers.items()
        }

    def key_of(self, router: IPv4Address) -> bytes | None:
        return self._by_router.get(router, self._default)

    def for_listener(self, peers: Iterable[tuple[IPv4Address, IPv4Address]]) -> Md5Keys:
        """Return the listener's keys, given the LSR id and transport address of each known peer.

        Until a peer's Hello has come, its id stands for its transport address. The two are usually
        the same, so a connection that overtakes the Hello is accepted.
        """
        keys = {IPv4Network("0.0.0.0/0"): self._default} if self._default else {}
        transports = dict(peers) if self._by_router else {}
        for router, key in self._by_router.items():
            keys[IPv4Network(transports.get(router, router))] = key
        return keys
