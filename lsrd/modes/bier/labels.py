"""Allocates this router's BIER labels: one for each set of each bit string length in use.

They are taken in blocks, so that a new BFR-id seldom makes every router flood a new record.
"""

from collections.abc import Collection, Iterable
from itertools import chain
from random import Random

from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import FIRST_LABEL, LAST_LABEL, Entry, Label, Space
from lsrd.modes.bier.advertisement import LabelBlock
from lsrd.modes.bier.settings import NAME, BierSettings
from lsrd.trees.mode import Services

BLOCK = 8
"""The sets in a block."""
_ATTEMPTS = 4096

SetName = tuple[int, int]
"""A bit string length and the index of a set."""


class LabelBlocks:
    def __init__(self, services: Services, settings: BierSettings) -> None:
        self._host = services.host
        self._pool = services.labels
        self._neighbors = services.neighbors
        self._settings = settings
        self._first_labels: dict[SetName, int] = {}
        """By the first set of each block."""
        self._configured = settings.label, settings.bit_string_length
        self._adopted: dict[int, Entry] = {}
        """The previous daemon's BIFTs, by label."""

    @property
    def blocks(self) -> tuple[LabelBlock, ...]:
        firsts = sorted(self._first_labels.items())
        return tuple(LabelBlock(*name, BLOCK, label) for name, label in firsts)

    def label_of(self, name: SetName) -> int | None:
        length, index = name
        first = self._first_labels.get((length, index - index % BLOCK))
        return None if first is None else first + index % BLOCK

    def adopt(self, entry: Entry) -> None:
        assert isinstance(entry.id, Label)
        self._adopted[entry.id.value] = entry

    def on_relearnt(self) -> None:
        self._adopted.clear()

    def cover(self, sets: Collection[SetName]) -> None:
        """Take the blocks that have these sets, and free the others."""
        wanted = {(length, index - index % BLOCK) for length, index in sets}
        configured = self._settings.label, self._settings.bit_string_length
        has_moved = configured != self._configured and (configured[0] or self._configured[0])
        self._configured = configured
        for name in [each for each in self._first_labels if has_moved or each not in wanted]:
            first = self._first_labels.pop(name)
            for label in range(first, first + BLOCK):
                self._pool.free((NAME, label), rest=self._neighbors.hold_time)
        for name in sorted(wanted.difference(self._first_labels)):
            self._take(name)

    def _take(self, name: SetName) -> None:
        length, index = name
        base = self._settings.label if length == self._settings.bit_string_length else None
        preferred = [base + index] if base else []
        for first in chain(preferred, self._candidates(name)):
            if self._reserve(range(first, first + BLOCK), length):
                self._first_labels[name] = first
                break
        else:
            self._host.refuse(Drop.NO_LABEL, f"BIER finds no {BLOCK} free labels in a row")
        if preferred and self._first_labels.get(name) != preferred[0]:
            text = f"a label from {preferred[0]} on is in use; restart, or change bier.label"
            self._host.warn(NAME, text)

    def _candidates(self, name: SetName) -> Iterable[int]:
        """Yield first labels, in the same order at every start.

        So the labels that neighbours still send with keep their meaning through a restart.
        """
        random = Random(f"{self._host.router_id} {name}")
        for _ in range(_ATTEMPTS):
            yield random.randrange(FIRST_LABEL, LAST_LABEL - BLOCK + 2)

    def _reserve(self, labels: range, length: int) -> bool:
        """Take all of these labels, or none."""
        pool = self._pool
        if not all(self._is_free(label, length) for label in labels):
            return False
        for label in labels:
            if label in self._adopted:
                pool.transfer(Label(Space.UNICAST, label), (NAME, label))
            pool.take((NAME, label), label - FIRST_LABEL)
        return True

    def _is_free(self, label: int, length: int) -> bool:
        if any(0 <= label - first < BLOCK for first in self._first_labels.values()):
            return False
        if adopted := self._adopted.get(label):
            return adopted.bift is not None and adopted.bift.length == length
        return self._pool.is_free_for((NAME, label), label)
