"""The echo request and the echo reply (RFC 8029, section 3)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from ipaddress import IPv4Address
from typing import ClassVar, NamedTuple

from lsrd.core.message import Message, OamMessage
from lsrd.forwarding.entry import Address, Prefix
from lsrd.services.ldp.multipoint import MultipointFec
from lsrd.services.ldp.peer import IMPLICIT_NULL

PORT = 3503

ANY_ROUTER = IPv4Address("224.0.0.2")
"""As a downstream address: the sender does not know who is next, or by which label."""
UNKNOWN_ROUTER = IPv4Address("127.0.0.1")
"""The same, if it knows the label."""

ALERT_LABEL = 1
"""Router Alert (RFC 3032, section 2.1). It is no part of an LSP."""

_ENTROPY_INDICATOR = 7
_NTP_AT_1970 = 2_208_988_800


class ReturnCode(IntEnum):
    """The return codes of section 3.1. Other routers may send more."""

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
"""The codes of a router, or of one of its branches, that would send the packet on."""

_CODE_NAMES = {each.value: each.name.lower().replace("_", "-") for each in ReturnCode}


def code_name(code: int) -> str:
    return _CODE_NAMES.get(code, f"code-{code}")


class ReplyMode(IntEnum):
    NONE = 1
    UDP = 2
    ROUTER_ALERT = 3


class NilFec(NamedTuple):
    """Stands for a reserved label."""

    label: int

    def __str__(self) -> str:
        return f"nil {self.label}"


Fec = Prefix | MultipointFec | NilFec


class StackEntry(NamedTuple):
    label: int
    ttl: int = 255
    traffic_class: int = 0


class DownstreamMapping(NamedTuple):
    """A next hop, as a Downstream Detailed Mapping has it (section 3.4)."""

    address: Address
    interface: Address | int = 0
    """Its address on the link; or an index, if the link is unnumbered."""
    mtu: int = 0
    labels: tuple[int, ...] = ()
    """Top first, with any implicit null."""
    code: int = ReturnCode.NONE
    subcode: int = 0
    asks_for_arrival: bool = False


class InterfaceAndLabels(NamedTuple):
    """Where a request came in, and under which labels (section 3.7)."""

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
    """The source's, to which a reply goes."""
    handle: int
    sequence: int
    sent: int
    """As `ntp_time` gives it."""
    fecs: tuple[Fec, ...] = ()
    """Top first. None at all marks a malformed request, which is answered too."""
    reply_mode: int = ReplyMode.UDP
    only_if_expired: bool = False
    responder: Address | None = None
    egress: Address | None = None
    """Only the routers on the way to this one are to answer."""
    jitter: float = 0.0
    downstream: DownstreamMapping | None = None
    pad: Pad | None = None
    reply_tos: int | None = None
    not_understood: tuple[bytes, ...] = ()
    """Whole TLVs, which a receiver may not skip."""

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
        """Its downstream mappings, each with the return code that holds for it.

        A mapping's own code counts only if the header has code 14 or 3 (section 3.4).
        """
        if self.code not in (ReturnCode.SEE_DOWNSTREAM, ReturnCode.EGRESS):
            code, subcode = self.code, self.subcode
            return tuple(each._replace(code=code, subcode=subcode) for each in self.downstreams)
        return tuple(
            each._replace(code=each.code or ReturnCode.SWITCHED) for each in self.downstreams
        )

    @property
    def codes(self) -> set[int]:
        """All that it says of the LSP: the header's code and the branches', with 14 resolved."""
        codes = {each.code for each in self.branches}
        return codes if codes and self.code == ReturnCode.SEE_DOWNSTREAM else codes | {self.code}

    def __str__(self) -> str:
        onward = "".join(f", on to {each.address}" for each in self.downstreams)
        return f"echo reply {self.sequence} from {self.source}: {code_name(self.code)}{onward}"


def without_entropy(labels: Iterable[int]) -> Iterator[int]:
    """Leave out each entropy label indicator, and the entropy label under it (RFC 6790)."""
    rest = iter(labels)
    for label in rest:
        if label == _ENTROPY_INDICATOR:
            next(rest, None)
        else:
            yield label


def lsp_labels(labels: Iterable[int]) -> list[int]:
    """Those that must agree between a downstream mapping and the stack that arrives."""
    return [label for label in without_entropy(labels) if label not in (IMPLICIT_NULL, ALERT_LABEL)]


def ntp_time(since_1970: float) -> int:
    """32 bits of seconds since 1900, and 32 of a fraction (RFC 5905, section 6)."""
    return int((since_1970 + _NTP_AT_1970) * 2**32) % 2**64
