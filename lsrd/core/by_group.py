"""Provides a dictionary of trees or streams that can also be looked up by multicast group."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Generic, Protocol, TypeVar

from lsrd.forwarding.entry import Address


class HasGroup(Hashable, Protocol):
    """A key that has a group, such as an (S, G)."""

    @property
    def group(self) -> Address: ...


K = TypeVar("K", bound=HasGroup)
V = TypeVar("V")


class ByGroup(Generic[K, V]):
    """A mapping that is indexed by each key's group. A group is dropped with its last key."""

    def __init__(self) -> None:
        self._groups: dict[Address, dict[K, V]] = {}

    def __getitem__(self, key: K) -> V:
        return self._groups[key.group][key]

    def __setitem__(self, key: K, value: V) -> None:
        self._groups.setdefault(key.group, {})[key] = value

    def __delitem__(self, key: K) -> None:
        of_its_group = self._groups[key.group]
        del of_its_group[key]
        if not of_its_group:
            del self._groups[key.group]

    def get(self, key: K) -> V | None:
        return self.of(key.group).get(key)

    def of(self, group: Address) -> Mapping[K, V]:
        """Return the items of one group. The result is not a copy."""
        return self._groups.get(group, {})

    def groups(self) -> list[Address]:
        return list(self._groups)

    def values(self) -> Iterator[V]:
        return (value for each in self._groups.values() for value in each.values())
