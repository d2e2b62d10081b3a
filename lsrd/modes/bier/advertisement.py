"""Defines what a router says about BIER in its link-state record, and converts it to attributes."""

from collections.abc import Iterator
from functools import lru_cache
from struct import Struct
from typing import NamedTuple

from lsrd.forwarding.bier import LENGTHS
from lsrd.forwarding.entry import FIRST_LABEL, LAST_LABEL
from lsrd.services.linkstate.messages import Attribute, AttributeType

_ID, _BLOCK, _LABEL = Struct("!HH"), Struct("!HBB"), 3


class LabelBlock(NamedTuple):
    """Consecutive labels, for consecutive sets of one bit string length."""

    length: int
    first_set: int
    sets: int
    first_label: int


class Advertisement(NamedTuple):
    bfr_id: int = 0
    """0 for a transit router."""
    lengths: tuple[int, ...] = ()
    """The bit string length that the router imposes, and any to which it is about to change."""
    blocks: tuple[LabelBlock, ...] = ()

    def label_for(self, length: int, index: int) -> int | None:
        """Return the label with which the router takes the packets of a set."""
        for block in self.blocks:
            if block.length == length and 0 <= index - block.first_set < block.sets:
                return block.first_label + index - block.first_set
        return None

    def attributes(self) -> Iterator[Attribute]:
        for length in self.lengths:
            yield Attribute(AttributeType.BFR_ID, _ID.pack(self.bfr_id, length))
        for *sets, label in self.blocks:
            yield Attribute(AttributeType.BIER_LABELS, _BLOCK.pack(*sets) + label.to_bytes(_LABEL))


@lru_cache(1 << 14)  # so that the routers of a simulation share each result
def read_advertisement(attributes: tuple[Attribute, ...]) -> tuple[Advertisement, bool]:
    """Return what a record's attributes say of BIER, and whether one of them had to be ignored."""
    bfr_id, lengths, blocks, has_fault = 0, set(), [], False
    for kind, value in attributes:
        if kind == AttributeType.BFR_ID:
            fields = _ID.unpack_from(value) if len(value) >= _ID.size else (0, 0)
            if fields[1] not in LENGTHS:
                has_fault = True
            elif fields[0]:  # 0 means no id (RFC 8279, section 5)
                bfr_id = fields[0]
                lengths.add(fields[1])
        elif kind == AttributeType.BIER_LABELS:
            if block := _read_block(value):
                blocks.append(block)
            else:
                has_fault = True
    return Advertisement(bfr_id, tuple(sorted(lengths)), tuple(blocks)), has_fault


def _read_block(value: bytes) -> LabelBlock | None:
    if len(label := value[_BLOCK.size :][:_LABEL]) < _LABEL:
        return None
    length, first_set, sets = _BLOCK.unpack_from(value)
    block = LabelBlock(length, first_set, sets, int.from_bytes(label))
    is_valid = length in LENGTHS and FIRST_LABEL <= block.first_label <= LAST_LABEL + 1 - sets
    return block if is_valid else None
