"""Defines LSP ping's echo request and echo reply, and their return codes (RFC 8029, section 3)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from ipaddress import IPv4Address, IPv6Address
from typing import ClassVar, NamedTuple

from lsrd.core.message import Message, OamMessage
from lsrd.forwarding.entry import ENTROPY_INDICATOR, ROUTER_ALERT, Address, Prefix
from lsrd.services.ldp.multipoint import MultipointFec
from lsrd.services.ldp.peer import IMPLICIT_NULL

PORT = 3503

ANY_ROUTER = IPv4Address("224.0.0.2")
"""The downstream address that means the sender knows neither the next router nor its label."""
UNKNOWN_ROUTER = IPv4Address("127.0.0.1")
"""The downstream address that means the sender knows the label, but not the next router."""


_NTP_AT_1970 = 2_208_988_800


class ReturnCode(IntEnum):
    """The return codes of section 3.1. Other implementations may send codes that are not listed."""

    NONE = 0
    MALFORMED = 1
    NOT_UNDERSTOOD = 2
    EGRESS = 3
    NO_MAPPING = 4
    DOWNSTREAM_MISMATCH = 5
    UPSTREAM_UNKNOWN = 6
    SWITCHED = 8
    NO_MPLS_FORWARDING = 9
    WRONG_LABEL = 10
    NO_LABEL_ENTRY = 11
    WRONG_PROTOCOL = 12
    PREMATURE_END = 13
    SEE_DOWNSTREAM = 14
    SWITCHED_TO_ANOTHER_FEC = 15


TRANSIT_CODES = ReturnCode.SWITCHED, ReturnCode.SWITCHED_TO_ANOTHER_FEC, ReturnCode.UPSTREAM_UNKNOWN
"""The codes that say a router, or one of its branches, would forward the packet."""

_CODE_NAMES = {each.value: each.name.lower().replace("_", "-") for each in ReturnCode}


def code_name(code: int) -> str:
    """Return the word that reports use for a return code."""
    return _CODE_NAMES.get(code, f"code-{code}")


class ReplyMode(IntEnum):
    NONE = 1
    UDP = 2
    ROUTER_ALERT = 3


class NilFec(NamedTuple):
    """The Nil FEC, which corresponds to a reserved label in the stack."""

    label: int

    def __str__(self) -> str:
        return f"nil {self.label}"


Fec = Prefix | MultipointFec | NilFec


class StackEntry(NamedTuple):
    """One entry of an MPLS label stack."""

    label: int
    ttl: int = 255
    traffic_class: int = 0


class Multipath(NamedTuple):
    """A set of addresses or labels, by which a sender chooses among equal-cost paths (3.4.1.1)."""

    kind: int = 0
    encoded: bytes = b""


class DownstreamMapping(NamedTuple):
    """A Downstream Detailed Mapping TLV, which describes one next hop (section 3.4)."""

    address: Address
    interface: Address | int = 0
    """The next hop's address on the link, or an interface index if the link is unnumbered."""
    mtu: int = 0
    labels: tuple[int, ...] = ()
    """The outgoing labels, top first, including any implicit null."""
    code: int = ReturnCode.NONE
    subcode: int = 0
    asks_for_arrival: bool = False
    """The I flag, which asks the responder for an Interface and Label Stack TLV."""
    multipath: Multipath = Multipath()
    is_detailed: bool = True
    """False for RFC 4379's Downstream Mapping TLV, which has no code or subcode."""

    @property
    def names_any_router(self) -> bool:
        return self.address in (ANY_ROUTER, IPv6Address("ff02::2"))

    @property
    def names_unknown_router(self) -> bool:
        return self.address in (UNKNOWN_ROUTER, IPv6Address("::1"))


class InterfaceAndLabels(NamedTuple):
    """The interface on which a request arrived, and its label stack (section 3.7)."""

    router: Address
    interface: Address | int
    stack: tuple[StackEntry, ...]


class Pad(NamedTuple):
    data: bytes
    is_copied: bool = False


@dataclass(frozen=True, slots=True, kw_only=True)
class EchoRequest(OamMessage):
    protocol: ClassVar[str] = "ping"

    stack: tuple[StackEntry, ...] = ()
    source: IPv4Address
    port: int = PORT
    """The source's UDP port, to which the reply goes."""
    handle: int
    sequence: int
    sent: int
    """The send time, in the format of `ntp_time`."""
    fecs: tuple[Fec, ...] = ()
    """The Target FEC Stack, top first. It is empty if the request is malformed."""
    reply_mode: int = ReplyMode.UDP
    only_if_expired: bool = False
    responder: Address | None = None
    egress: Address | None = None
    """If set, only the routers on the path to this egress should answer."""
    jitter: float = 0.0
    downstream: DownstreamMapping | None = None
    pad: Pad | None = None
    reply_tos: int | None = None
    not_understood: tuple[bytes, ...] = ()
    """The bytes of each mandatory TLV that this router does not understand."""

    def __str__(self) -> str:
        about = ", ".join(map(str, self.fecs)) or "no FEC that can be read"
        labels = "".join(f", label {each.label} TTL {each.ttl}" for each in self.stack)
        return f"echo request {self.sequence} from {self.source} for {about}{labels}"


@dataclass(frozen=True, slots=True, kw_only=True)
class EchoReply(Message):
    protocol: ClassVar[str] = "ping"

    source: IPv4Address
    handle: int
    sequence: int
    sent: int
    received: int
    code: int
    subcode: int = 0
    reply_mode: int = ReplyMode.UDP
    downstreams: tuple[DownstreamMapping, ...] = ()
    arrival: InterfaceAndLabels | None = None
    errored: tuple[bytes, ...] = ()
    pad: Pad | None = None

    @property
    def branches(self) -> tuple[DownstreamMapping, ...]:
        """Return the downstream mappings, each with the return code that applies to it.

        A mapping's own code counts only if the header has code 14 or 3 (section 3.4).
        """
        if self.code not in (ReturnCode.SEE_DOWNSTREAM, ReturnCode.EGRESS):
            code, subcode = self.code, self.subcode
            return tuple(each._replace(code=code, subcode=subcode) for each in self.downstreams)
        return tuple(m._replace(code=m.code or ReturnCode.SWITCHED) for m in self.downstreams)

    @property
    def codes(self) -> set[int]:
        """Return the codes of the header and the branches. Code 14 is replaced by the branches'."""
        codes = {each.code for each in self.branches}
        return codes if codes and self.code == ReturnCode.SEE_DOWNSTREAM else codes | {self.code}

    def __str__(self) -> str:
        onward = "".join(f", on to {each.address}" for each in self.downstreams)
        return f"echo reply {self.sequence} from {self.source}: {code_name(self.code)}{onward}"


def without_entropy(labels: Iterable[int]) -> Iterator[int]:
    """Yield the labels, except each entropy label and the indicator above it (RFC 6790)."""
    rest = iter(labels)
    for label in rest:
        if label == ENTROPY_INDICATOR:
            next(rest, None)
        else:
            yield label


def lsp_labels(labels: Iterable[int]) -> list[int]:
    """Return the labels that must agree between a downstream mapping and the arriving stack."""
    return [each for each in without_entropy(labels) if each not in (IMPLICIT_NULL, ROUTER_ALERT)]


def ntp_time(since_1970: float) -> int:
    """Convert a Unix time to NTP's format (RFC 5905, section 6).

    That has 32 bits of seconds since 1900, and 32 bits of fraction.
    """
    return int((since_1970 + _NTP_AT_1970) * 2**32) % 2**64
