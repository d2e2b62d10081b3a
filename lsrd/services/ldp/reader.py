"""Decodes LDP PDUs from bytes into messages.

Each error is given the status code that the peer is to be notified of (RFC 5036, section 3.5.1.2).
"""

from collections.abc import Callable, Iterator
from functools import partial
from ipaddress import IPv4Address, IPv4Network, IPv6Network, ip_address
from struct import Struct
from typing import Any

from lsrd.forwarding.entry import LAST_LABEL, Prefix
from lsrd.services.ldp import layout
from lsrd.services.ldp.layout import HEADER, MESSAGE_HEADER, PDU_HEADER, U_BIT, WORD, Tlv
from lsrd.services.ldp.messages import (
    MAX_PDU,
    Abort,
    Addresses,
    AddressWithdraw,
    ErHop,
    Fec,
    FecElement,
    Initialization,
    KeepAlive,
    LabelMessage,
    LdpHello,
    LdpId,
    LspId,
    Mapping,
    Notification,
    Pdu,
    Release,
    Request,
    SessionMessage,
    Unreadable,
    Withdraw,
)
from lsrd.services.ldp.multipoint import (
    ELEMENT,
    OUR_CAPABILITIES,
    MbbStatus,
    MultipointFec,
    MultipointType,
)
from lsrd.services.ldp.status import CAPABILITIES, LAST_STATUS, Status

_SHORTEST_PDU = PDU_HEADER.size - HEADER.size + MESSAGE_HEADER.size
_ELEMENTS = {layout.WILDCARD_FEC: FecElement.WILDCARD, layout.CR_LSP_FEC: FecElement.EXPLICIT}
_MULTIPOINT, _MBB_CODES = frozenset(MultipointType), frozenset(MbbStatus)
_KNOWN_TLVS = frozenset(kind for name, kind in vars(Tlv).items() if name.isupper())
"""A known TLV that a message does not use is ignored, such as the PW Status in freeRtr's
mappings.
"""


class DecodeError(Exception):
    """The bytes are not valid LDP. `status` is the code for the Notification."""

    def __init__(self, status: Status) -> None:
        self.status = status


class PduReader:
    """Decodes the TCP stream of one session.

    It buffers an incomplete PDU between calls, and stops at a fatal error.
    """

    def __init__(self) -> None:
        self._pending = b""
        self._failed = False

    def __call__(self, data: bytes) -> list[Pdu]:
        pdus, data, at = [], self._pending + data, 0
        while not self._failed and len(data) - at >= PDU_HEADER.size:
            version, length, router, space = PDU_HEADER.unpack_from(data, at)
            end = at + HEADER.size + length
            messages: tuple[SessionMessage, ...]
            if version != layout.VERSION:
                messages = (Unreadable(Status.BAD_PROTOCOL_VERSION),)
            elif not _SHORTEST_PDU <= length <= MAX_PDU:
                messages = (Unreadable(Status.BAD_PDU_LENGTH),)
            elif end <= len(data):
                messages = tuple(_messages(data[at + PDU_HEADER.size : end]))
            else:
                break
            pdus.append(Pdu(LdpId(IPv4Address(router), space), messages))
            self._failed = bool(messages) and _is_fatal(messages[-1])
            at = end
        self._pending = b"" if self._failed else data[at:]
        return pdus


def read_hello(source: IPv4Address, data: bytes) -> LdpHello:
    """Return the Hello at the start of a datagram's PDU, or raise `DecodeError`."""
    if len(data) < HEADER.size + _SHORTEST_PDU:
        raise DecodeError(Status.BAD_PDU_LENGTH)
    version, length, router, space = PDU_HEADER.unpack_from(data)
    if version != layout.VERSION:
        raise DecodeError(Status.BAD_PROTOCOL_VERSION)
    if HEADER.size + length != len(data):
        raise DecodeError(Status.BAD_PDU_LENGTH)
    kind, length = HEADER.unpack_from(data, PDU_HEADER.size)
    if kind & layout.MESSAGE_TYPE != layout.HELLO:
        raise DecodeError(Status.UNKNOWN_MESSAGE_TYPE)
    tlvs = _Parameters(_message_body(data, PDU_HEADER.size, length))
    hold_time, flags = _unpack(layout.HELLO_PARAMETERS, tlvs[Tlv.HELLO_PARAMETERS])
    transport = None
    if Tlv.IPV4_TRANSPORT in tlvs:
        transport = IPv4Address(*_unpack(layout.ADDRESS, tlvs[Tlv.IPV4_TRANSPORT]))
    sender = LdpId(IPv4Address(router), space)
    is_targeted = bool(flags & layout.TARGETED)
    configuration = tlvs.number(Tlv.CONFIGURATION_SEQUENCE)
    return LdpHello(source, sender, hold_time, transport, is_targeted, configuration)


def _is_fatal(message: SessionMessage) -> bool:
    return isinstance(message, Unreadable) and message.status.is_fatal


def _messages(data: bytes) -> Iterator[SessionMessage]:
    at = 0
    while at < len(data):
        if len(data) - at < MESSAGE_HEADER.size:
            yield Unreadable(Status.BAD_MESSAGE_LENGTH)
            return
        flagged, length, number = MESSAGE_HEADER.unpack_from(data, at)
        kind = flagged & layout.MESSAGE_TYPE
        try:
            body = _message_body(data, at, length)
            if read := _READERS.get(kind):
                yield read(_Parameters(body), number)
            elif not flagged & U_BIT:
                raise DecodeError(Status.UNKNOWN_MESSAGE_TYPE)
        except DecodeError as fault:
            yield Unreadable(fault.status, kind, id=number)
            if fault.status.is_fatal:
                return
        at += HEADER.size + length


def _message_body(data: bytes, at: int, length: int) -> bytes:
    start, end = at + MESSAGE_HEADER.size, at + HEADER.size + length
    if not start <= end <= len(data):
        raise DecodeError(Status.BAD_MESSAGE_LENGTH)
    return data[start:end]


def _tlvs(data: bytes) -> list[tuple[int, bytes]]:
    """Split bytes into TLVs. Return each type, including its U and F bits, with its value."""
    tlvs, at = [], 0
    while at + HEADER.size <= len(data):
        flagged, length = HEADER.unpack_from(data, at)
        at += HEADER.size + length
        tlvs.append((flagged, data[at - length : at]))
    if at != len(data):
        raise DecodeError(Status.BAD_TLV_LENGTH)
    return tlvs


class _Parameters(dict[int, bytes]):
    """A message's TLV values by type. Indexing a missing type raises Missing Message Parameters."""

    def __init__(self, data: bytes) -> None:
        self.skipped: list[tuple[int, bytes]] = []
        for flagged, value in _tlvs(data):
            kind = flagged & layout.TLV_TYPE
            if kind in _KNOWN_TLVS:
                self.setdefault(kind, value)
            elif flagged & U_BIT or kind in OUR_CAPABILITIES:
                self.skipped.append((flagged, value))
            elif kind in CAPABILITIES:  # RFC 5561, section 6
                raise DecodeError(Status.UNSUPPORTED_CAPABILITY)
            else:
                raise DecodeError(Status.UNKNOWN_TLV)

    def __missing__(self, kind: int) -> bytes:
        raise DecodeError(Status.MISSING_MESSAGE_PARAMETERS)

    def number(self, kind: int, form: Struct = WORD) -> int | None:
        """Return the value of a TLV that holds one integer, or None if the TLV is absent."""
        return _unpack(form, self[kind])[0] if kind in self else None


def _well_formed(condition: object) -> None:
    if not condition:
        raise DecodeError(Status.MALFORMED_TLV_VALUE)


def _unpack(form: Struct, value: bytes) -> tuple[Any, ...]:
    _well_formed(len(value) == form.size)
    return form.unpack(value)


def _split(value: bytes, size: int) -> list[bytes]:
    _well_formed(len(value) % size == 0)
    return [value[at : at + size] for at in range(0, len(value), size)]


def _address_size(family: int) -> int:
    if family not in layout.ADDRESS_SIZES:
        raise DecodeError(Status.UNSUPPORTED_ADDRESS_FAMILY)
    return layout.ADDRESS_SIZES[family]


def _notification(tlvs: _Parameters, number: int) -> Notification:
    code, about_id, about_type = _unpack(layout.STATUS, tlvs[Tlv.STATUS])
    status, mbb, fec, label = Status(code & LAST_STATUS), None, None, None
    if status is Status.LDP_MP_STATUS:
        mbb, label = _mbb(tlvs), tlvs.number(Tlv.LABEL)
        fecs = _elements(tlvs.get(Tlv.FEC, b""))
        fec = next((each for each in fecs if isinstance(each, MultipointFec)), None)
    return Notification(
        status,
        bool(code & layout.FATAL),
        about_id,
        about_type,
        forward=bool(code & layout.FORWARD),
        request_id=tlvs.number(Tlv.REQUEST_ID),
        mbb=mbb,
        fec=fec,
        label=label,
        id=number,
    )


def _mbb(tlvs: _Parameters) -> MbbStatus | None:
    """Return the MBB status in an MP Status TLV.

    Other elements are skipped (RFC 6388, section 5.1).
    """
    rest = tlvs.get(Tlv.MP_STATUS, b"")
    while rest:
        kind, length = _unpack(ELEMENT, rest[: ELEMENT.size])
        value, rest = rest[ELEMENT.size : ELEMENT.size + length], rest[ELEMENT.size + length :]
        _well_formed(len(value) == length)
        if kind == layout.MBB_STATUS and (code := _unpack(layout.BYTE, value)[0]) in _MBB_CODES:
            return MbbStatus(code)
    return None


def _initialization(tlvs: _Parameters, number: int) -> Initialization:
    common = _unpack(layout.SESSION_PARAMETERS, tlvs[Tlv.SESSION_PARAMETERS])
    version, keepalive, flags, path_limit, max_pdu, router, space = common
    # RFC 5561: a capability's presence announces it (sections 3.1 and 6), and none may appear twice
    # (section 3).
    offered = [flagged & layout.TLV_TYPE for flagged, _ in tlvs.skipped]
    _well_formed(all(offered.count(kind) <= 1 for kind in CAPABILITIES))
    return Initialization(
        LdpId(IPv4Address(router), space),
        keepalive,
        on_demand=bool(flags & layout.ON_DEMAND),
        loop_detection=bool(flags & layout.LOOP_DETECTION),
        path_limit=path_limit,
        max_pdu=max_pdu,
        version=version,
        capabilities=tuple(dict.fromkeys(offered)),
        id=number,
    )


def _addresses(
    kind: type[Addresses | AddressWithdraw], tlvs: _Parameters, number: int
) -> SessionMessage:
    value = tlvs[Tlv.ADDRESS_LIST]
    _well_formed(len(value) >= 2)
    packed = _split(value[2:], _address_size(int.from_bytes(value[:2])))
    return kind(tuple(map(ip_address, packed)), id=number)


def _label_message(kind: type[LabelMessage], tlvs: _Parameters, number: int) -> LabelMessage:
    fecs = tuple(_elements(tlvs[Tlv.FEC]))
    label, request_id = tlvs.number(Tlv.LABEL), tlvs.number(Tlv.REQUEST_ID)
    lsp = _lsp(tlvs[Tlv.LSP_ID]) if Tlv.LSP_ID in tlvs else None
    _well_formed(fecs and (label or 0) <= LAST_LABEL)
    if len(fecs) > 1:  # RFC 6388, sections 2.2 and 3.2
        _well_formed(not any(isinstance(fec, MultipointFec) for fec in fecs))
    if FecElement.WILDCARD in fecs:  # section 3.4.1
        _well_formed(len(fecs) == 1)
        if kind not in (Withdraw, Release):
            raise DecodeError(Status.UNKNOWN_FEC)
    if (
        (kind is Mapping and label is None)
        or (kind is Abort and request_id is None)
        or (kind is Request and FecElement.EXPLICIT in fecs and lsp is None)  # RFC 3212, section 4
    ):
        raise DecodeError(Status.MISSING_MESSAGE_PARAMETERS)
    status = None
    if Tlv.STATUS in tlvs:
        status = Status(_unpack(layout.STATUS, tlvs[Tlv.STATUS])[0] & LAST_STATUS)
    return kind(
        fecs,
        label,
        request_id,
        hop_count=tlvs.number(Tlv.HOP_COUNT, layout.BYTE),
        path=tuple(map(IPv4Address, _split(tlvs.get(Tlv.PATH_VECTOR, b""), 4))),
        lsp=lsp,
        route=_route(tlvs[Tlv.EXPLICIT_ROUTE]) if Tlv.EXPLICIT_ROUTE in tlvs else (),
        status=status,
        passed_on=tuple(
            HEADER.pack(flagged, len(value)) + value
            for flagged, value in tlvs.skipped
            if flagged & layout.F_BIT
        ),
        mbb=_mbb(tlvs),
        id=number,
    )


def _elements(value: bytes) -> Iterator[Fec]:
    at = 0
    while at < len(value):
        if value[at] == layout.PREFIX_FEC:
            start = at + layout.PREFIX_HEADER.size
            _, family, bits = _unpack(layout.PREFIX_HEADER, value[at:start])
            size, at = _address_size(family), start + (bits + 7) // 8
            _well_formed(at <= len(value))
            yield _prefix(value[start:at].ljust(size, b"\0"), bits, size)
        elif value[at] in _ELEMENTS:
            yield _ELEMENTS[value[at]]
            at += 1
        elif value[at] in _MULTIPOINT:
            fec, at = _multipoint(value, at)
            yield fec
        else:
            raise DecodeError(Status.UNKNOWN_FEC)


def _multipoint(value: bytes, at: int) -> tuple[MultipointFec, int]:
    """Return the multipoint FEC element at an offset, and the offset of its end (RFC 6388, 2.2)."""
    root = at + layout.ROOT_HEADER.size
    kind, family, size = _unpack(layout.ROOT_HEADER, value[at:root])
    if size != _address_size(family):
        raise DecodeError(Status.UNKNOWN_FEC)
    opaque = root + size + 2
    end = opaque + int.from_bytes(value[root + size : opaque])
    _well_formed(end <= len(value))
    address = ip_address(value[root : root + size])
    return MultipointFec(MultipointType(kind), address, value[opaque:end]), end


def _prefix(address: bytes, bits: int, size: int) -> Prefix:
    """Return a prefix, ignoring the padding bits beyond its length."""
    _well_formed(bits <= 8 * size)
    return (IPv4Network if size == 4 else IPv6Network)((address, bits), strict=False)


def _lsp(value: bytes) -> LspId:
    flags, number, ingress = _unpack(layout.LSP_ID, value)
    if flags & layout.ACTION:
        raise DecodeError(Status.MODIFY_REQUEST_NOT_SUPPORTED)
    return LspId(IPv4Address(ingress), number)


def _route(value: bytes) -> tuple[ErHop, ...]:
    hops = []
    for flagged, hop in _tlvs(value):
        form = layout.HOPS.get(flagged & layout.TLV_TYPE)
        if form is None:  # RFC 3212, section 4.2
            raise DecodeError(Status.NO_ROUTE)
        flags, bits, address = _unpack(form, hop)
        hops.append(ErHop(_prefix(address, bits, len(address)), bool(flags & layout.LOOSE)))
    if not hops:
        raise DecodeError(Status.BAD_EXPLICIT_ROUTING_TLV)
    return tuple(hops)


_LABEL_MESSAGES = Mapping, Request, Withdraw, Release, Abort
_READERS: dict[int, Callable[[_Parameters, int], SessionMessage]] = {
    Notification.type: _notification,
    Initialization.type: _initialization,
    KeepAlive.type: lambda _, number: KeepAlive(id=number),
    **{kind.type: partial(_addresses, kind) for kind in (Addresses, AddressWithdraw)},
    **{kind.type: partial(_label_message, kind) for kind in _LABEL_MESSAGES},
}
