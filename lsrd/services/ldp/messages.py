"""Defines LDP's messages as dataclasses (RFC 5036, section 3.5).

They include the fields that explicit routes (RFC 3212) and multipoint LSPs (RFC 6388) add.
"""

from dataclasses import dataclass
from enum import Enum
from ipaddress import IPv4Address
from typing import ClassVar, NamedTuple

from lsrd.core.message import Message
from lsrd.forwarding.entry import Address, Prefix
from lsrd.services.ldp.multipoint import MbbStatus, MultipointFec
from lsrd.services.ldp.status import Status

PORT = 646
MAX_PDU = 4096


class LdpId(NamedTuple):
    """An LDP Identifier: an LSR id and a label space (section 2.2.2)."""

    router: IPv4Address
    space: int = 0

    def __str__(self) -> str:
        return f"{self.router}:{self.space}"


class FecElement(Enum):
    """The FEC elements that have no value."""

    WILDCARD = "wildcard"
    EXPLICIT = "CR-LSP"
    """An explicitly routed LSP, which the message's `lsp` field identifies."""


Fec = Prefix | FecElement | MultipointFec


class LspId(NamedTuple):
    """The LSPID of an explicitly routed LSP (RFC 3212)."""

    ingress: IPv4Address
    number: int

    def __str__(self) -> str:
        return f"LSP {self.number} of {self.ingress}"


class ErHop(NamedTuple):
    """One hop, or abstract node, of an explicit route."""

    prefix: Prefix
    loose: bool = False


@dataclass(frozen=True, slots=True)
class LdpHello(Message):
    protocol = "ldp"

    address: IPv4Address
    """The IP source address."""
    sender: LdpId
    hold_time: int
    """Seconds. 0 asks for the default, and 0xFFFF means infinity."""
    transport: IPv4Address | None = None
    targeted: bool = False
    configuration: int | None = None
    """The Configuration Sequence Number. A new one tells a peer that it may try again at once."""

    def __str__(self) -> str:
        return f"LDP Hello from {self.sender} at {self.address} hold {self.hold_time}s"


@dataclass(frozen=True, slots=True, kw_only=True)
class SessionMessage:
    """The base of the messages that travel over a session. `id` is the Message ID."""

    type: ClassVar[int]
    id: int = 0


@dataclass(frozen=True, slots=True)
class Notification(SessionMessage):
    type = 0x0001

    status: Status
    fatal: bool
    about_id: int = 0
    about_type: int = 0
    forward: bool = False
    """The F bit, which asks that the Notification be forwarded along the LSP. It is always sent as
    set if `status.is_forwarded`."""
    request_id: int | None = None
    """The aborted Request, which LABEL_REQUEST_ABORTED must name (section 3.5.9.1)."""
    mbb: MbbStatus | None = None
    """The make-before-break status. Like `fec` and `label`, it comes with LDP_MP_STATUS (RFC 6388,
    section 5.2.1)."""
    fec: MultipointFec | None = None
    label: int | None = None

    def __str__(self) -> str:
        if self.mbb:
            return f"Notification MBB {self.mbb.name.lower()} {self.fec} label {self.label}"
        return f"Notification {self.status}"


@dataclass(frozen=True, slots=True)
class Initialization(SessionMessage):
    type = 0x0200

    receiver: LdpId
    keepalive: int
    on_demand: bool = False
    loop_detection: bool = False
    path_limit: int = 0
    max_pdu: int = 0
    """The Max PDU Length. Any value up to 255 means the default, `MAX_PDU`."""
    version: int = 1
    capabilities: tuple[int, ...] = ()
    """The types of the capability parameters that are announced (RFC 5561)."""

    def __str__(self) -> str:
        discipline = "on demand" if self.on_demand else "unsolicited"
        return f"Initialization to {self.receiver} keepalive {self.keepalive}s {discipline}"


@dataclass(frozen=True, slots=True)
class KeepAlive(SessionMessage):
    type = 0x0201

    def __str__(self) -> str:
        return "KeepAlive"


@dataclass(frozen=True, slots=True)
class Addresses(SessionMessage):
    """The Address message, which lists the sender's interface addresses (section 3.5.5)."""

    type = 0x0300

    addresses: tuple[Address, ...]

    def __str__(self) -> str:
        return f"Address {', '.join(map(str, self.addresses))}"


@dataclass(frozen=True, slots=True)
class AddressWithdraw(SessionMessage):
    type = 0x0301

    addresses: tuple[Address, ...]

    def __str__(self) -> str:
        return f"Address Withdraw {', '.join(map(str, self.addresses))}"


@dataclass(frozen=True, slots=True)
class LabelMessage(SessionMessage):
    """The base of the five label messages. Each uses only the fields that the RFCs allow it."""

    fecs: tuple[Fec, ...]
    label: int | None = None
    request_id: int | None = None
    hop_count: int | None = None
    path: tuple[IPv4Address, ...] = ()
    lsp: LspId | None = None
    route: tuple[ErHop, ...] = ()
    status: Status | None = None
    """In a Label Release, the reason for it."""
    passed_on: tuple[bytes, ...] = ()
    """Whole TLVs of unknown types that must be propagated, because their U and F bits are set."""
    mbb: MbbStatus | None = None

    def __str__(self) -> str:
        fecs = [each.value if isinstance(each, FecElement) else str(each) for each in self.fecs]
        label = "" if self.label is None else f" label {self.label}"
        route = "".join(f" via {hop.prefix}" for hop in self.route)
        mbb = f" MBB {self.mbb.name.lower()}" if self.mbb else ""
        return f"Label {type(self).__name__} {self.lsp or ', '.join(fecs)}{label}{route}{mbb}"


@dataclass(frozen=True, slots=True)
class Mapping(LabelMessage):
    type = 0x0400


@dataclass(frozen=True, slots=True)
class Request(LabelMessage):
    type = 0x0401


@dataclass(frozen=True, slots=True)
class Withdraw(LabelMessage):
    type = 0x0402


@dataclass(frozen=True, slots=True)
class Release(LabelMessage):
    type = 0x0403


@dataclass(frozen=True, slots=True)
class Abort(LabelMessage):
    """The Label Abort Request message (section 3.5.9)."""

    type = 0x0404


@dataclass(frozen=True, slots=True)
class Unreadable(SessionMessage):
    """Takes the place of a message that could not be decoded, with the status to notify."""

    type = 0

    status: Status
    about_type: int = 0

    def __str__(self) -> str:
        return f"unreadable: {self.status}"


@dataclass(frozen=True, slots=True)
class Pdu(Message):
    """The messages that a session sends together.

    They are split into as many PDUs as `max_length` requires.
    """

    protocol = "ldp"

    sender: LdpId
    messages: tuple[SessionMessage, ...]
    max_length: int = MAX_PDU

    def kinds(self) -> list[str]:
        return [f"Ldp{type(each).__name__}" for each in self.messages]

    def parts(self) -> list[tuple[str, str]]:
        return list(zip(self.kinds(), map(str, self.messages), strict=True))

    def __str__(self) -> str:
        return f"LDP from {self.sender}: {'; '.join(map(str, self.messages))}"
