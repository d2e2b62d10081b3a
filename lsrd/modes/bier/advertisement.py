"""Defines what a router says about BIER in its link-state record, and reads that of all routers."""

from collections import Counter
from collections.abc import Iterator, Mapping
from functools import lru_cache
from ipaddress import IPv4Address
from struct import Struct
from typing import NamedTuple

from lsrd.forwarding.bier import LENGTHS
from lsrd.forwarding.entry import FIRST_LABEL, LAST_LABEL
from lsrd.services.linkstate.messages import Attribute, AttributeType, Record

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


class Directory(NamedTuple):
    """What the records of all routers say about BIER. It never changes."""

    advertisements: Mapping[IPv4Address, Advertisement]
    routers: dict[int, IPv4Address]
    """The router of each BFR-id that only one record has."""
    assigned: int
    """The ids of `routers`, as `bit_of` gives them."""
    contested: Mapping[int, list[IPv4Address]]
    """The routers of each id that several records have."""
    lengths: Counter[int]
    """How many routers impose each bit string length."""
    faulty: frozenset[Record]
    """The records of which an attribute had to be ignored."""

    def claims_to(self, bfr_id: int) -> list[IPv4Address]:
        """Return the routers whose records have an id."""
        return [self.routers[bfr_id]] if bfr_id in self.routers else self.contested.get(bfr_id, [])


def bit_of(bfr_id: int) -> int:
    """Return the set of routers that has only this one.

    The mode keeps any set of routers as one long number, from which a bit string is a slice.
    """
    return 1 << bfr_id >> 1


@lru_cache(4)  # the routers of a simulation all come to have the same records
def read_directory(records: frozenset[Record]) -> Directory:
    """Read the first record of each router."""
    advertisements, faulty = {}, set()
    claims: dict[int, list[IPv4Address]] = {}
    for record in sorted((a for a in records if a.key.part == 0), key=lambda each: each.key):
        advertisement, has_fault = _read_advertisement(record.attributes)
        if has_fault:
            faulty.add(record)
        if advertisement != Advertisement():
            advertisements[record.key.router] = advertisement
        if advertisement.bfr_id:
            claims.setdefault(advertisement.bfr_id, []).append(record.key.router)
    routers = {bfr_id: each[0] for bfr_id, each in claims.items() if len(each) == 1}
    return Directory(
        advertisements,
        routers,
        sum(map(bit_of, routers)),
        {bfr_id: each for bfr_id, each in claims.items() if len(each) > 1},
        Counter(length for each in advertisements.values() for length in each.lengths),
        frozenset(faulty),
    )


@lru_cache(1 << 14)  # most records are the same as at the last reading
def _read_advertisement(attributes: tuple[Attribute, ...]) -> tuple[Advertisement, bool]:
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
