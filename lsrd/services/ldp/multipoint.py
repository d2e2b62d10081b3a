"""Defines the FEC of a multipoint LSP: its type, root and opaque value (RFC 6388, section 2.2).

It also has mLDP's capability numbers, and builds and parses the opaque values that lsrd
understands. The procedures of mLDP are in the `mldp` mode. Section numbers refer to RFC 6388.
"""

from enum import IntEnum
from ipaddress import ip_address
from struct import Struct
from typing import NamedTuple

from lsrd.forwarding.entry import Address, Flow

P2MP_CAPABILITY, MP2MP_CAPABILITY, MBB_CAPABILITY = 0x0508, 0x0509, 0x050A  # section 11
OUR_CAPABILITIES = P2MP_CAPABILITY, MP2MP_CAPABILITY, MBB_CAPABILITY

ELEMENT = Struct("!BH")
"""The type and length that start each element of an opaque value or an MP Status (sections 2.3 and
5.1).
"""

_LSP_ID = ELEMENT.pack(1, 4)  # section 2.3.1
_TRANSIT_SOURCE = {4: ELEMENT.pack(3, 8), 6: ELEMENT.pack(4, 32)}  # RFC 6826, sections 3.1, 3.2


class MultipointType(IntEnum):
    """The types of the multipoint FEC elements (sections 2.2 and 3.2)."""

    P2MP = 6
    MP2MP_UP = 7
    MP2MP = 8
    """The downstream FEC of an MP2MP LSP. lsrd also uses it to identify the whole LSP."""

    @property
    def capability(self) -> int:
        return P2MP_CAPABILITY if self is MultipointType.P2MP else MP2MP_CAPABILITY

    def __str__(self) -> str:
        return self.name.lower().replace("_", "-")


class MbbStatus(IntEnum):
    """The status codes of make-before-break (section 8.2)."""

    REQUEST = 1
    ACK = 2


class MultipointFec(NamedTuple):
    kind: MultipointType
    root: Address
    opaque: bytes

    @property
    def upward(self) -> "MultipointFec":
        """The upstream FEC of the same MP2MP LSP."""
        return self._replace(kind=MultipointType.MP2MP_UP)

    @property
    def lsp_id(self) -> int | None:
        """The generic LSP identifier, if the opaque value consists of exactly one."""
        return int.from_bytes(self.opaque[3:]) if _is_one(_LSP_ID, self.opaque) else None

    @property
    def flow(self) -> Flow | None:
        """The (S, G) that the opaque value signals in band (RFC 6826), if any."""
        is_one = any(_is_one(header, self.opaque) for header in _TRANSIT_SOURCE.values())
        if not is_one or self.kind is not MultipointType.P2MP:
            return None
        both = self.opaque[ELEMENT.size :]
        flow = Flow(ip_address(both[: len(both) // 2]), ip_address(both[len(both) // 2 :]))
        return flow if flow.group.is_multicast else None

    def __str__(self) -> str:
        name = f"id {self.lsp_id}" if self.lsp_id is not None else f"opaque {self.opaque.hex()}"
        return f"{self.kind} {self.root} {self.flow or name}"


def generic_id(number: int) -> bytes:
    """Return the opaque value for a generic LSP identifier."""
    return _LSP_ID + number.to_bytes(4)


def in_band(flow: Flow) -> bytes:
    """Return the opaque value that signals an (S, G) in band."""
    return _TRANSIT_SOURCE[flow.group.version] + flow.source.packed + flow.group.packed


def _is_one(header: bytes, opaque: bytes) -> bool:
    return opaque.startswith(header) and len(opaque) == ELEMENT.size + ELEMENT.unpack(header)[1]
