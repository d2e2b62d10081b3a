"""Allocates MPLS labels from a range, and holds a freed label down before it is reused.

Each protocol that assigns labels takes them from a `LabelPool`.
"""

from collections.abc import Hashable, Iterator
from typing import Generic, TypeVar

from lsrd.clock import Clock, SoftState

K = TypeVar("K", bound=Hashable)


class LabelPool(Generic[K]):
    """A range of labels, of which each owner has one at most. An owner is any hashable value.

    A freed label is held down until no peer can still be using it. During the hold-down only its
    last owner can take it again.
    """

    def __init__(self, clock: Clock, labels: range) -> None:
        self._range = labels
        self._owners: dict[int, K] = {}
        self._labels: dict[K, int] = {}
        self._held_down: SoftState[K] = SoftState(clock, self._forget)

    def __len__(self) -> int:
        """Return the number of labels that are in use or held down."""
        return len(self._owners)

    def __iter__(self) -> Iterator[K]:
        return iter(self._labels)

    def label_of(self, owner: K) -> int | None:
        return None if owner in self._held_down else self._labels.get(owner)

    def owner_of(self, label: int) -> K | None:
        owner = self._owners.get(label)
        return None if owner in self._held_down else owner

    def is_free_for(self, owner: K, label: int) -> bool:
        """Tell whether a label has no owner but this one, and is not held down for another."""
        return label in self._range and self._owners.get(label, owner) == owner

    def reserve(self, owner: K, label: int) -> bool:
        """Take one particular label, which peers already use. Return False if it is not free."""
        if label not in self._range or label in self._owners or owner in self._labels:
            return False
        self._owners[label], self._labels[owner] = owner, label
        return True

    def transfer(self, owner: K, new_owner: K) -> int | None:
        """Give an owner's label to a new owner that has none. Return the label, if there is one."""
        if (label := self.label_of(owner)) is not None:
            del self._labels[owner]
            self._owners[label], self._labels[new_owner] = new_owner, label
        return label

    def take(self, owner: K, start: int = 0) -> int | None:
        """Return the owner's label, and allocate one if it has none. Return None if all are taken.

        The search for a free label begins at position `start` in the range, and wraps around.
        """
        if owner in self._labels:
            self._held_down.drop(owner)
            return self._labels[owner]
        size = len(self._range)
        if len(self._owners) == size:
            return None
        while not self.reserve(owner, self._range[start % size]):
            start += 1
        return self._labels[owner]

    def free(self, owner: K, rest: float) -> None:
        """Release an owner's label, and hold it down for `rest` seconds."""
        if owner in self._labels:
            self._held_down.hold(owner, rest)

    def _forget(self, owner: K) -> None:
        del self._owners[self._labels.pop(owner)]
