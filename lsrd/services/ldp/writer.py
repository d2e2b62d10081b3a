"""Encodes LDP session messages as bytes, and packs them into PDUs.

It does not use Scapy, which would take seconds to encode a full table of Label Mappings.
"""

from collections.abc import Iterator
from dataclasses import replace

from lsrd.services.ldp import layout
from lsrd.services.ldp.layout import HEADER, MESSAGE_HEADER, PDU_HEADER, WORD, Tlv
from lsrd.services.ldp.messages import (
    Addresses,
    AddressWithdraw,
    ErHop,
    Fec,
    FecElement,
    Initialization,
    KeepAlive,
    LabelMessage,
    Mapping,
    Notification,
    Pdu,
    SessionMessage,
)
from lsrd.services.ldp.multipoint import ELEMENT, MbbStatus, MultipointFec
from lsrd.services.ldp.status import Status

_ELEMENTS = {
    FecElement.WILDCARD: bytes([layout.WILDCARD_FEC]),
    FecElement.EXPLICIT: bytes([layout.CR_LSP_FEC]),
}


def write(pdu: Pdu) -> bytes:
    """Encode the messages in as few PDUs as possible, each at most `max_length` with its header."""
    room = pdu.max_length - PDU_HEADER.size
    bodies: list[bytearray] = []
    for message in pdu.messages:
        for parameters in _parameters(message, room - MESSAGE_HEADER.size):
            packed = _framed(message.type, WORD.pack(message.id) + parameters)
            if not bodies or len(bodies[-1]) + len(packed) > room:
                bodies.append(bytearray())
            bodies[-1] += packed
    sender = pdu.sender.router.packed + pdu.sender.space.to_bytes(2)
    return b"".join(_framed(layout.VERSION, sender + body) for body in bodies)


def _framed(kind: int, value: bytes) -> bytes:
    return HEADER.pack(kind, len(value)) + value


def _parameters(message: SessionMessage, room: int) -> Iterator[bytes]:
    """Yield a message's TLVs, once for each wire message that it must be split into."""
    match message:
        case LabelMessage():
            yield from _label_messages(message, room)
        case Addresses() | AddressWithdraw():
            yield from _address_lists(message, room)
        case Notification():
            yield _notification(message)
        case Initialization():
            yield _initialization(message)
        case KeepAlive():
            yield b""
        case _:
            raise TypeError(f"{message!r} cannot be sent")


def _notification(message: Notification) -> bytes:
    forward = message.forward or message.status.is_forwarded
    code = message.status | message.fatal * layout.FATAL | forward * layout.FORWARD
    status = layout.STATUS.pack(code, message.about_id, message.about_type)
    tlvs = _framed(Tlv.STATUS | forward * layout.F_BIT, status)
    if message.request_id is not None:
        tlvs += _framed(Tlv.REQUEST_ID, WORD.pack(message.request_id))
    if message.mbb:  # RFC 6388, section 5.2.1
        tlvs += _mp_status(message.mbb)
    if message.fec:
        tlvs += _framed(Tlv.FEC, _element(message.fec))
    if message.label is not None:
        tlvs += _framed(Tlv.LABEL, WORD.pack(message.label))
    return tlvs


def _mp_status(code: MbbStatus) -> bytes:
    return _framed(layout.U_BIT | Tlv.MP_STATUS, ELEMENT.pack(layout.MBB_STATUS, 1) + bytes([code]))


def _initialization(message: Initialization) -> bytes:
    common = layout.SESSION_PARAMETERS.pack(
        message.version,
        message.keepalive,
        message.on_demand * layout.ON_DEMAND | message.loop_detection * layout.LOOP_DETECTION,
        message.path_limit,
        message.max_pdu,
        message.receiver.router.packed,
        message.receiver.space,
    )
    capabilities = (_framed(layout.U_BIT | kind, layout.ANNOUNCED) for kind in message.capabilities)
    return _framed(Tlv.SESSION_PARAMETERS, common) + b"".join(capabilities)


def _address_lists(message: Addresses | AddressWithdraw, room: int) -> Iterator[bytes]:
    """Yield Address List TLVs that fit in `room` bytes, each of one family (section 3.4.3)."""
    for version, family in layout.FAMILY_OF_VERSION.items():
        addresses = [each.packed for each in message.addresses if each.version == version]
        start = family.to_bytes(2)
        most = (room - HEADER.size - len(start)) // layout.ADDRESS_SIZES[family]
        for at in range(0, len(addresses), most):
            yield _framed(Tlv.ADDRESS_LIST, start + b"".join(addresses[at : at + most]))


def _label_messages(message: LabelMessage, room: int) -> Iterator[bytes]:
    tlvs = _label_message(message)
    passed_on = b"".join(message.passed_on)
    fits = len(tlvs) + len(passed_on) <= room
    if len(message.fecs) > 1 and not (fits and isinstance(message, Mapping)):  # section 3.4.1
        for fec in message.fecs:
            yield from _label_messages(replace(message, fecs=(fec,)), room)
    else:
        # Leave out propagated TLVs that do not fit, or they would end the session with this peer.
        yield tlvs + passed_on if fits else tlvs


def _label_message(message: LabelMessage) -> bytes:
    tlvs = _framed(Tlv.FEC, b"".join(map(_element, message.fecs)))
    if message.label is not None:
        tlvs += _framed(Tlv.LABEL, WORD.pack(message.label))
    if message.mbb:
        tlvs += _mp_status(message.mbb)
    if message.request_id is not None:
        tlvs += _framed(Tlv.REQUEST_ID, WORD.pack(message.request_id))
    if lsp := message.lsp:
        tlvs += _framed(Tlv.LSP_ID, layout.LSP_ID.pack(0, lsp.number, lsp.ingress.packed))
    if message.route:
        tlvs += _framed(Tlv.EXPLICIT_ROUTE, b"".join(map(_hop, message.route)))
    if message.hop_count is not None:
        tlvs += _framed(Tlv.HOP_COUNT, layout.BYTE.pack(message.hop_count))
    if message.path:
        tlvs += _framed(Tlv.PATH_VECTOR, b"".join(router.packed for router in message.path))
    if message.status is not None:
        tlvs += _reason(message.status)
    return tlvs


def _reason(status: Status) -> bytes:
    """Encode a Status TLV for a label message, where its U bit must be set (section 3.4.6)."""
    return _framed(layout.U_BIT | Tlv.STATUS, layout.STATUS.pack(status, 0, 0))


def _element(fec: Fec) -> bytes:
    if isinstance(fec, FecElement):
        return _ELEMENTS[fec]
    if isinstance(fec, MultipointFec):
        family, root = layout.FAMILY_OF_VERSION[fec.root.version], fec.root.packed
        header = layout.ROOT_HEADER.pack(fec.kind, family, len(root))
        return header + root + len(fec.opaque).to_bytes(2) + fec.opaque
    family, bits = layout.FAMILY_OF_VERSION[fec.version], fec.prefixlen
    header = layout.PREFIX_HEADER.pack(layout.PREFIX_FEC, family, bits)
    return header + fec.network_address.packed[: (bits + 7) // 8]


def _hop(hop: ErHop) -> bytes:
    prefix, loose = hop
    kind = Tlv.IPV4_HOP if prefix.version == 4 else Tlv.IPV6_HOP
    node = prefix.prefixlen, prefix.network_address.packed
    return _framed(kind, layout.HOPS[kind].pack(loose * layout.LOOSE, *node))
