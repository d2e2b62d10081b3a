"""Allocates this router's BIER labels: one for each set of each bit string length in use.

They are taken in blocks, so that a new BFR-id seldom makes every router flood a new record.
"""

from collections.abc import Collection, Iterator
from random import Random

from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import FIRST_LABEL, LAST_LABEL, MAX_SETS, Entry, Label, Space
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
        self._adopted_blocks: set[SetName] = set()
        """Their blocks, which stay advertised while link state is learnt again."""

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
        assert entry.bift
        self._adopted[label := entry.id.value] = entry
        for name in ((entry.bift.length, index) for index in range(0, MAX_SETS, BLOCK)):
            if 0 <= label - next(self._candidates(name)) < BLOCK:
                self._adopted_blocks.add(name)

    def on_relearnt(self) -> None:
        self._adopted.clear()
        self._adopted_blocks.clear()

    def cover(self, sets: Collection[SetName]) -> None:
        """Take the blocks that have these sets, and free the others."""
        wanted = {(length, index - index % BLOCK) for length, index in sets} | self._adopted_blocks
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
        for first in self._candidates(name):
            if self._reserve(range(first, first + BLOCK), name[0]):
                self._first_labels[name] = first
                break
        else:
            self._host.refuse(Drop.NO_LABEL, f"BIER finds no {BLOCK} free labels in a row")
        if (wanted := self._configured_label(name)) not in (None, self._first_labels.get(name)):
            text = f"a label from {wanted} on is in use; restart, or change bier.label"
            self._host.warn(NAME, text)

    def _configured_label(self, name: SetName) -> int | None:
        base, (length, index) = self._settings.label, name
        return base + index if base and length == self._settings.bit_string_length else None

    def _candidates(self, name: SetName) -> Iterator[int]:
        """Yield first labels, in the same order at every start.

        So the labels that neighbours still send with keep their meaning through a restart.
        """
        if configured := self._configured_label(name):
            yield configured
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
