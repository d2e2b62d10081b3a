"""Provides a longest-prefix-match table for IPv4 and IPv6.

lsrd uses it for unicast routes, for the edges that sources are behind, and for group ranges.
"""

from collections.abc import Iterable, Iterator
from typing import Generic, TypeVar

from lsrd.forwarding.entry import Address, Prefix

V = TypeVar("V")


class PrefixMap(Generic[V]):
    """Maps prefixes to values. A match tries one dictionary per prefix length, longest first."""

    def __init__(self, items: Iterable[tuple[Prefix, V]] = ()) -> None:
        # Address width in bits -> bits below the prefix -> the prefix's own bits -> item
        self._tables: dict[int, dict[int, dict[int, tuple[Prefix, V]]]] = {32: {}, 128: {}}
        for prefix, value in items:
            self[prefix] = value

    def __setitem__(self, prefix: Prefix, value: V) -> None:
        width, shift, bits = _split(prefix)
        if shift not in self._tables[width]:
            self._tables[width] = dict(sorted({**self._tables[width], shift: {}}.items()))
        self._tables[width][shift][bits] = prefix, value

    def __len__(self) -> int:
        return sum(len(table) for tables in self._tables.values() for table in tables.values())

    def get(self, prefix: Prefix) -> V | None:
        """Return the value of exactly this prefix."""
        width, shift, bits = _split(prefix)
        item = self._tables[width].get(shift, {}).get(bits)
        return None if item is None else item[1]

    def discard(self, prefix: Prefix) -> None:
        width, shift, bits = _split(prefix)
        table = self._tables[width].get(shift)
        if table is not None:
            table.pop(bits, None)
            if not table:
                del self._tables[width][shift]

    def items(self) -> Iterator[tuple[Prefix, V]]:
        for tables in self._tables.values():
            for table in tables.values():
                yield from table.values()

    def match(self, address: Address) -> V | None:
        """Return the value of the longest prefix that contains an address."""
        return self._match(address.max_prefixlen, int(address))

    def match_prefix(self, prefix: Prefix) -> V | None:
        """Return the value of the longest prefix that contains all of this one."""
        width, min_shift, _ = _split(prefix)
        for shift, table in self._tables[width].items():
            if shift >= min_shift and (item := table.get(int(prefix.network_address) >> shift)):
                return item[1]
        return None

    def match_packed(self, address: bytes) -> V | None:
        """Like `match`, for the 4 or 16 bytes of an address in a packet."""
        return self._match(8 * len(address), int.from_bytes(address))

    def _match(self, width: int, address: int) -> V | None:
        for shift, table in self._tables[width].items():
            if item := table.get(address >> shift):
                return item[1]
        return None


def _split(prefix: Prefix) -> tuple[int, int, int]:
    """Return a prefix's address width, its number of host bits, and its network bits."""
    shift = prefix.max_prefixlen - prefix.prefixlen
    return prefix.max_prefixlen, shift, int(prefix.network_address) >> shift
