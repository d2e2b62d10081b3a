"""A table's room, shared so that no LAN or peer can take it all.

A holder gets another place only while it has fewer than a multiple of those that are free
(Choudhury and Hahne's dynamic threshold). So the shares follow the limit, and need no setting.
"""

from collections import Counter
from collections.abc import Callable, Hashable
from typing import Generic, NamedTuple, TypeVar

K = TypeVar("K", bound=Hashable)


class Client(NamedTuple):
    name: str
    multiple: int


def lan_client(interface: str) -> Client:
    """Alone, it can have two thirds of a table."""
    return Client(interface, 2)


def peer_client(router: object) -> Client:
    """Seven eighths: more than a LAN, since one flooded LAN must not shut out its whole router."""
    return Client(str(router), 7)


class Quota(Generic[K]):
    """A place counts against whoever first asked for it, until it is given back."""

    def __init__(self, limit: Callable[[], int], setting: str) -> None:
        self._limit = limit
        self._setting = setting
        self._holders: dict[K, Client | None] = {}
        self._held: Counter[Client] = Counter()

    def __contains__(self, key: K) -> bool:
        return key in self._holders

    def take(self, key: K, holder: Client | None) -> bool:
        """None is this router itself, which only the limit holds back."""
        if key in self._holders:
            return True
        free = self._limit() - len(self._holders)
        if free <= 0 or (holder and self._held[holder] >= holder.multiple * free):
            return False
        self._holders[key] = holder
        if holder:
            self._held[holder] += 1
        return True

    def release(self, key: K) -> None:
        if holder := self._holders.pop(key, None):
            self._held[holder] -= 1
            if not self._held[holder]:
                del self._held[holder]

    def refusal(self, what: object, holder: Client | None) -> str:
        """Why `take` has just failed."""
        is_full = len(self._holders) >= self._limit()
        why = f", since {holder.name} has its share" if holder and not is_full else ""
        return f"no room for {what}{why}; raise {self._setting}"
