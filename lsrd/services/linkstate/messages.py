"""Defines a router's link-state record, and the two messages that flood such records."""

from dataclasses import dataclass, field
from enum import IntEnum, IntFlag
from ipaddress import IPv4Address
from typing import NamedTuple, Self

from lsrd.core.message import LSR_OVERHEAD, LsrMessage
from lsrd.forwarding.entry import Prefix

MAX_AGE = 3600
"""The age in seconds at which a record is removed (RFC 2328, appendix B)."""
HOP_AGE = 1
"""The seconds that each hop adds to a record's age, so that it cannot circulate for ever."""
MAX_SEQUENCE = 0xFFFFFFFF
WRAP_AGE = 10
"""The age from which a record at `MAX_SEQUENCE` gives way to one whose numbers begin again."""
MAX_PARTS = 64
"""The most records that one router may spread its links and prefixes over."""
LARGEST_RECORD = 1280 - LSR_OVERHEAD
"""Bytes. Every record fits a link that has the smallest MTU of IPv6."""
RECORD_HEADER, LINK_SIZE = 22, 20


class RecordFlag(IntFlag):
    """The flags of a router's first record. Unknown bits are kept and flooded."""

    NEEDED = 1
    """The router's config needs link state, so every router of the domain should run it."""


class Link(NamedTuple):
    """A link from the router that lists it to one neighbour."""

    neighbor: IPv4Address
    """The neighbour's router id."""
    interface: int
    """The index of the listing router's interface. Links with the same index share a LAN."""
    cost: int
    address: IPv4Address
    """The listing router's address on the link, or its router id if the link is unnumbered."""
    neighbor_address: IPv4Address
    is_stale: bool = False
    """Whether the neighbour's Hellos have stopped. Its kernel may still be forwarding."""


class EdgePrefix(NamedTuple):
    """A prefix that is behind an edge of the router that lists it, or an exception to one."""

    prefix: Prefix
    is_behind_edge: bool = True

    @property
    def size(self) -> int:
        return 3 + self.prefix.max_prefixlen // 8


class AttributeType(IntEnum):
    BFR_ID = 1
    BIER_LABELS = 2


class Attribute(NamedTuple):
    """A value that a protocol floods in a router's first record. Unknown types are flooded too."""

    type: int
    value: bytes

    @property
    def size(self) -> int:
        return 2 + len(self.value)


Contents = tuple[RecordFlag, tuple[Link, ...], tuple[EdgePrefix, ...], tuple[Attribute, ...]]


class RecordKey(int):
    """Names a record. Most routers have only part 0.

    It is a number because flooding looks keys up all the time, and an address is slow to hash.
    """

    router: IPv4Address
    part: int

    def __new__(cls, router: IPv4Address, part: int) -> Self:
        key = super().__new__(cls, cls.range_of(router)[part])
        key.router, key.part = router, part
        return key

    @staticmethod
    def range_of(router: IPv4Address) -> range:
        """Return the numbers of one router's keys."""
        # The factor is odd, or all first parts would have the same low bits and collide in a dict.
        first = int(router) * (MAX_PARTS + 1)
        return range(first, first + MAX_PARTS)


class Version(NamedTuple):
    """Names one instance of a record. The higher version is the newer one."""

    sequence: int
    generation: int
    """The originator's generation, which orders two records from before and after a restart."""


@dataclass(frozen=True, slots=True)
class Record:
    """What one router says about itself, like an OSPF router-LSA."""

    key: RecordKey
    version: Version
    flags: RecordFlag
    links: tuple[Link, ...]
    prefixes: tuple[EdgePrefix, ...]
    attributes: tuple[Attribute, ...] = ()
    is_needed: bool = field(init=False, compare=False)
    size: int = field(init=False, compare=False)
    """The bytes that the record takes in an update."""

    def __post_init__(self) -> None:
        others = sum(a.size for a in self.prefixes) + sum(a.size for a in self.attributes)
        object.__setattr__(self, "size", RECORD_HEADER + LINK_SIZE * len(self.links) + others)
        object.__setattr__(self, "is_needed", RecordFlag.NEEDED in self.flags)

    def __hash__(self) -> int:
        return self.key

    @property
    def contents(self) -> Contents:
        return self.flags, self.links, self.prefixes, self.attributes


AgedRecord = tuple[Record, int]
"""A record with its age in seconds."""
Replacement = tuple[Record | None, Record | None]
"""The old and the new version of a record. One that is new or has gone has None for the other."""


@dataclass(frozen=True, slots=True)
class LinkStateMessage(LsrMessage):
    protocol = "linkstate"

    generation: int
    """A random number that the sender draws each time it starts with an empty database."""


@dataclass(frozen=True, slots=True)
class LinkStateUpdate(LinkStateMessage):
    number: int
    """Names this update in its acknowledgement."""
    records: tuple[AgedRecord, ...]

    def __str__(self) -> str:
        listed = "; ".join(
            f"{record.key.router} part {record.key.part} sequence {record.version.sequence}"
            for record, _ in self.records
        )
        return f"Link_State_Update {self.number} from {self.origin}: {listed}"


@dataclass(frozen=True, slots=True)
class LinkStateAck(LinkStateMessage):
    numbers: tuple[int, ...]
    """Those of the updates that have arrived."""

    def __str__(self) -> str:
        return f"Link_State_Ack from {self.origin}: updates {', '.join(map(str, self.numbers))}"
