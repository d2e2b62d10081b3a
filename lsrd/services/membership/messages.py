"""Queries and Reports (RFC 3376, section 4). Older versions are told in version 3's terms.

So is MLD, which is IGMP with longer addresses: MLDv2 has `version` 3, and MLDv1 has 2.
"""

from dataclasses import KW_ONLY, dataclass
from enum import IntEnum
from typing import NamedTuple

from lsrd.core.message import Message
from lsrd.forwarding.entry import Address


class RecordType(IntEnum):
    """Section 4.2.12, under the short names that the RFC's tables use."""

    IS_IN = 1
    IS_EX = 2
    TO_IN = 3
    TO_EX = 4
    ALLOW = 5
    BLOCK = 6


class Record(NamedTuple):
    """With no sources, TO_EX joins a group, IS_EX answers a query for it, and TO_IN leaves it."""

    type: RecordType
    group: Address
    sources: tuple[Address, ...] = ()

    def __str__(self) -> str:
        return f"{self.group} {self.type.name} {_listed(self.sources)}"


@dataclass(frozen=True, slots=True)
class Report(Message):
    """Before version 3 it has one record and no sources: IS_EX, or TO_IN for a version 2 Leave."""

    protocol = "igmp"

    address: Address
    """The sender's; unspecified from a host that has none yet."""
    records: tuple[Record, ...]
    version: int = 3

    def __str__(self) -> str:
        version = native_version(self.version, self.address)
        return f"Report v{version} from {self.address}: {', '.join(map(str, self.records))}"


@dataclass(frozen=True, slots=True)
class Query(Message):
    protocol = "igmp"

    address: Address
    """The sender's."""
    group: Address | None = None
    """None asks about every group."""
    sources: tuple[Address, ...] = ()
    _: KW_ONLY
    version: int = 3
    response_time: float = 10.0
    """Seconds that a host may take; whole tenths on the wire, and always 10 in version 1."""
    suppress: bool = False
    """The S flag: routers that hear this leave their timers alone."""
    robustness: int = 0
    """The QRV, or 0 if it is not told, as before version 3."""
    interval: int = 0
    """The QQI in seconds, or 0 likewise."""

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
    """A message of Multicast Router Discovery. Only an Advertisement has the three numbers."""

    protocol = "mrd"

    address: Address
    """The sender's."""
    kind: MrdType
    interval: int = 0
    """Seconds between unsolicited Advertisements."""
    query_interval: int = 0
    robustness: int = 0
    """Both are 0 on a link without IGMP or MLD."""

    def kinds(self) -> list[str]:
        return ["RouterDiscovery"]

    def __str__(self) -> str:
        text = f"Multicast Router {self.kind.name.title()} from {self.address}"
        return f"{text}, every {self.interval}s" if self.interval else text


@dataclass(frozen=True, slots=True)
class Ipv6RouterDiscovery(RouterDiscovery):
    """The same in ICMPv6."""


def native_version(version: int, address: Address) -> int:
    """The number by which the protocol of an address's family knows a version."""
    return version if address.version == 4 else version - 1


def _listed(sources: tuple[Address, ...]) -> str:
    return "{" + ", ".join(map(str, sources)) + "}"
