"""Shares a table of limited size among LANs and peers, so that none of them can fill it.

A client gets another slot only while it has fewer than a multiple of the number of free slots. This
is Choudhury and Hahne's dynamic threshold. The shares scale with the limit, and need no setting.
"""

from collections.abc import Callable, Hashable
from typing import Generic, NamedTuple, TypeVar

K = TypeVar("K", bound=Hashable)


class Client(NamedTuple):
    """A LAN or a peer that asks for slots.

    If it is the only client, it can fill `multiple` / (`multiple` + 1) of the table.
    """

    name: str
    multiple: int


def lan_client(interface: str) -> Client:
    """Return the client for a LAN, which may use up to 2/3 of the table."""
    return Client(interface, 2)


def peer_client(router: object) -> Client:
    """Return the client for a peer router, which may use up to 7/8 of the table.

    A peer's share is larger than a LAN's because its requests come from several LANs, and one
    flooded LAN must not shut the others out.
    """
    return Client(str(router), 7)


class Quota(Generic[K]):
    """Counts the slots of one table. A key is charged to its first client until it is released.

    `setting` names the config key that sets the limit, for use in warnings.
    """

    def __init__(self, limit: Callable[[], int], setting: str) -> None:
        self._limit = limit
        self._setting = setting
        self._clients: dict[K, Client | None] = {}
        self._counts: dict[Client, int] = {}

    def __contains__(self, key: K) -> bool:
        return key in self._clients

    def take(self, key: K, client: Client | None) -> bool:
        """Claim a slot for a key, and tell whether the key now has one.

        A `client` of None is this router itself, which only the limit restricts.
        """
        if key in self._clients:
            return True
        free = self._limit() - len(self._clients)
        if free <= 0 or (client and self._counts.get(client, 0) >= client.multiple * free):
            return False
        self._clients[key] = client
        if client:
            self._counts[client] = self._counts.get(client, 0) + 1
        return True

    def release(self, key: K) -> None:
        """Free a key's slot, if it has one."""
        if client := self._clients.pop(key, None):
            self._counts[client] -= 1
            if not self._counts[client]:
                del self._counts[client]

    def refusal(self, what: object, client: Client | None) -> str:
        """Return the warning that explains why `take` has just failed for `what`."""
        is_full = len(self._clients) >= self._limit()
        why = f", since {client.name} has its share" if client and not is_full else ""
        return f"no room for {what}{why}; raise {self._setting}"
