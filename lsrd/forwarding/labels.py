"""One label space's labels: who has which, and which are resting."""

from collections.abc import Hashable, Iterator
from typing import Generic, TypeVar

from lsrd.clock import Clock, SoftState

Owner = TypeVar("Owner", bound=Hashable)


class LabelPool(Generic[Owner]):
    """An owner has one label at most.

    A freed label rests until no peer can remember it. Only its last owner may wake it.
    """

    def __init__(self, clock: Clock, labels: range) -> None:
        self._range = labels
        self._owners: dict[int, Owner] = {}
        self._labels: dict[Owner, int] = {}
        self._resting: SoftState[Owner] = SoftState(clock, self._forget)

    def __len__(self) -> int:
        """With those that rest."""
        return len(self._owners)

    def __iter__(self) -> Iterator[Owner]:
        return iter(self._labels)

    def label_of(self, owner: Owner) -> int | None:
        return None if owner in self._resting else self._labels.get(owner)

    def owner_of(self, label: int) -> Owner | None:
        owner = self._owners.get(label)
        return None if owner in self._resting else owner

    def reserve(self, owner: Owner, label: int) -> bool:
        """Take exactly this label, because somebody already uses it. False if it is not free."""
        if label not in self._range or label in self._owners or owner in self._labels:
            return False
        self._owners[label], self._labels[owner] = owner, label
        return True

    def transfer(self, owner: Owner, heir: Owner) -> int | None:
        """Give a label in use to an owner that has none."""
        if (label := self.label_of(owner)) is not None:
            del self._labels[owner]
            self._owners[label], self._labels[heir] = heir, label
        return label

    def take(self, owner: Owner, start: int = 0) -> int | None:
        """The owner's label, or else the first free one from position `start`, round the range."""
        if owner in self._labels:
            self._resting.drop(owner)
            return self._labels[owner]
        size = len(self._range)
        if len(self._owners) == size:
            return None
        while not self.reserve(owner, self._range[start % size]):
            start += 1
        return self._labels[owner]

    def free(self, owner: Owner, rest: float) -> None:
        if owner in self._labels:
            self._resting.hold(owner, rest)

    def _forget(self, owner: Owner) -> None:
        del self._owners[self._labels.pop(owner)]
