"""Defines the messages of IGMP, MLD and Multicast Router Discovery.

Queries and Reports of every version are expressed in IGMPv3's terms (RFC 3376, section 4). MLD is
treated as IGMP with longer addresses: MLDv2 has `version` 3, and MLDv1 has `version` 2.
"""

from dataclasses import KW_ONLY, dataclass
from enum import IntEnum
from typing import NamedTuple

from lsrd.core.message import Message
from lsrd.forwarding.entry import Address


class RecordType(IntEnum):
    """The types of group record (section 4.2.12), under the short names of the RFC's tables."""

    IS_IN = 1
    IS_EX = 2
    TO_IN = 3
    TO_EX = 4
    ALLOW = 5
    BLOCK = 6


class Record(NamedTuple):
    """A group record.

    With no sources, TO_EX is a join, IS_EX answers a query, and TO_IN is a leave.
    """

    type: RecordType
    group: Address
    sources: tuple[Address, ...] = ()

    def __str__(self) -> str:
        return f"{self.group} {self.type.name} {_listed(self.sources)}"


@dataclass(frozen=True, slots=True)
class Report(Message):
    """A Membership Report.

    Before version 3 it has one record and no sources: IS_EX, or TO_IN for a version 2 Leave.
    """

    protocol = "igmp"

    address: Address
    """The sender's address, which is unspecified if the host has none yet."""
    records: tuple[Record, ...]
    version: int = 3

    def __str__(self) -> str:
        version = native_version(self.version, self.address)
        return f"Report v{version} from {self.address}: {', '.join(map(str, self.records))}"


@dataclass(frozen=True, slots=True)
class Query(Message):
    protocol = "igmp"

    address: Address
    """The sender's address."""
    group: Address | None = None
    """None in a General Query."""
    sources: tuple[Address, ...] = ()
    _: KW_ONLY
    version: int = 3
    response_time: float = 10.0
    """The Max Resp Time in seconds. It is whole tenths on the wire, and always 10 in version 1."""
    suppress: bool = False
    """The S flag, which tells other routers not to lower their timers."""
    robustness: int = 0
    """The Querier's Robustness Variable (QRV), or 0 if it is not stated, as before version 3."""
    interval: int = 0
    """The Querier's Query Interval (QQI) in seconds, or 0 if it is not stated."""

    def __str__(self) -> str:
        sources = f" {_listed(self.sources)}" if self.sources else ""
        version = native_version(self.version, self.address)
        return (
            f"Query v{version} from {self.address}: {self.group or 'all groups'}{sources}"
            f" within {self.response_time:g}s{' (S)' if self.suppress else ''}"
        )


@dataclass(frozen=True, slots=True)
class MldReport(Report):
    protocol = "mld"


@dataclass(frozen=True, slots=True)
class MldQuery(Query):
    protocol = "mld"


class MrdType(IntEnum):
    """The three messages of RFC 4286, in the order of their type numbers."""

    ADVERTISEMENT = 0
    SOLICITATION = 1
    TERMINATION = 2


@dataclass(frozen=True, slots=True)
class RouterDiscovery(Message):
    """A Multicast Router Discovery message. Only an Advertisement has the three numeric fields."""

    protocol = "mrd"

    address: Address
    """The sender's address."""
    kind: MrdType
    interval: int = 0
    """Seconds between unsolicited Advertisements."""
    query_interval: int = 0
    robustness: int = 0
    """Like `query_interval`, this is 0 on a link without IGMP or MLD."""

    def kinds(self) -> list[str]:
        return ["RouterDiscovery"]

    def __str__(self) -> str:
        text = f"Multicast Router {self.kind.name.title()} from {self.address}"
        return f"{text}, every {self.interval}s" if self.interval else text


@dataclass(frozen=True, slots=True)
class Ipv6RouterDiscovery(RouterDiscovery):
    """A Multicast Router Discovery message in ICMPv6."""


def native_version(version: int, address: Address) -> int:
    """Convert an IGMP version number to MLD's own numbering if the address is IPv6."""
    return version if address.version == 4 else version - 1


def _listed(sources: tuple[Address, ...]) -> str:
    return "{" + ", ".join(map(str, sources)) + "}"
