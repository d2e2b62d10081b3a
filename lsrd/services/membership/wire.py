"""Encodes and decodes IGMP, MLD and Multicast Router Discovery (MRD) packets.

The formats are in RFC 3376 (sections 4 and 7.1), RFC 3810 (sections 5 and 8.1) and RFC 4286.
Scapy's layers encode them, but decoding works on bytes: those layers stop at 100 sources or
records, mistake auxiliary data for the next record, and accept a truncated list.
"""

from bisect import bisect_left
from ipaddress import IPv6Address, ip_address
from struct import Struct
from typing import Any

from scapy.layers import igmp, inet6
from scapy.layers.inet import IP, IPOption_Router_Alert
from scapy.packet import Packet

from lsrd.core.codec import IpCodec, Ipv4Packet, Ipv6Codec, is_valid_source, verify_checksum
from lsrd.core.message import Malformed
from lsrd.forwarding import ipv6
from lsrd.forwarding.entry import Address
from lsrd.forwarding.ipv4 import IGMP
from lsrd.services.membership.messages import (
    Ipv6RouterDiscovery,
    MldQuery,
    MldReport,
    MrdType,
    Query,
    Record,
    RecordType,
    Report,
    RouterDiscovery,
)

ALL_SYSTEMS, ALL_ROUTERS, ALL_V3_ROUTERS = "224.0.0.1", "224.0.0.2", "224.0.0.22"
ALL_NODES, ALL_IPV6_ROUTERS, ALL_MLDV2_ROUTERS = "ff02::1", "ff02::2", "ff02::16"
ALL_SNOOPERS, ALL_IPV6_SNOOPERS = "224.0.0.106", "ff02::6a"

_QUERY, _V3_REPORT = 0x11, 0x22
_OLDER = {0x12: (1, RecordType.IS_EX), 0x16: (2, RecordType.IS_EX), 0x17: (2, RecordType.TO_IN)}
_OLDER_TYPES = {meaning: kind for kind, meaning in _OLDER.items()}
_RECORD_TYPES = frozenset(RecordType)
_MLD_QUERY, _MLD_REPORT, _MLD_DONE, _MLDV2_REPORT = 130, 131, 132, 143
_DISCOVERY_TYPES = {4: range(0x30, 0x33), 6: range(151, 154)}
"""MRD's type numbers by IP version, in the order of `MrdType`."""
_PAD_1, _ROUTER_ALERT = 0, 5

_HEADER = Struct("!BB2x4s")  # type, Max Resp Code, group
_MLD_HEADER = Struct("!B3xH2x16s")  # type, Maximum Response Code, group
_V3_QUERY = Struct("!BBH")  # after either header: S and QRV, QQIC, number of sources
_V3_REPORT_HEADER = Struct("!6xH")  # number of records
_RECORD = Struct("!BBH")  # type, words of auxiliary data, number of sources; then the group
_DISCOVERY = Struct("!B3x")  # type
_ADVERTISEMENT = Struct("!xB2xHH")  # Ad. Interval, Query Interval, Robustness Variable

_CODED = [n if n < 128 else (n & 15 | 16) << ((n >> 4 & 7) + 3) for n in range(256)]
"""The value of each floating-point Max Resp Code or QQIC (sections 4.1.1 and 4.1.7)."""


def _write(message: Query | Report) -> Packet:
    destination, layer = _query(message) if isinstance(message, Query) else _report(message)
    return _in_ip(message.address, destination, layer)


def _in_ip(source: Address, destination: str, layer: Packet) -> Packet:
    ip = IP(src=str(source), dst=destination, tos=0xC0, id=0, flags="DF", ttl=1)
    ip.options = [IPOption_Router_Alert()]
    return ip / layer


def _query(query: Query) -> tuple[str, Packet]:
    group = str(query.group or "0.0.0.0")
    tenths = 0 if query.version == 1 else round(10 * query.response_time)
    layer: Packet
    if query.version < 3:
        layer = igmp.IGMP_MQ(mrcode=tenths, gaddr=group)
    else:
        layer = igmp.IGMPv3_MQ(
            mrcode=tenths,  # Scapy rounds down, so that hosts answer in time
            gaddr=group,
            s=int(query.suppress),
            qrv=query.robustness,
            qqic=bisect_left(_CODED, query.interval),  # round up, so other routers wait long enough
            srcaddrs=list(map(str, query.sources)),
        )
    return group if query.group else ALL_SYSTEMS, layer


def _report(report: Report) -> tuple[str, Packet]:
    if report.version == 3:
        records = [
            igmp.IGMPv3_MR_Group(
                rtype=int(kind), maddr=str(group), srcaddrs=list(map(str, sources))
            )
            for kind, group, sources in report.records
        ]
        return ALL_V3_ROUTERS, igmp.IGMPv3_MR(records=records)
    ((kind, group, _),) = report.records
    if kind is RecordType.TO_EX:  # an older host's join is an ordinary Report
        kind = RecordType.IS_EX
    layer = igmp.IGMP(type=_OLDER_TYPES[report.version, kind], gaddr=str(group))
    return ALL_ROUTERS if kind is RecordType.TO_IN else str(group), layer


def _read(datagram: Ipv4Packet) -> Query | Report | None:
    sender, _, data = datagram
    if data and data[0] not in (_QUERY, _V3_REPORT, *_OLDER):
        return None
    kind, _, group = _unpack(_HEADER, data)
    verify_checksum("IGMP", data)
    if not (is_valid_source(sender) or sender.is_unspecified):
        raise Malformed(f"IGMP from {sender}")
    if kind == _QUERY:
        return _read_query(sender, data)
    if kind == _V3_REPORT:
        return Report(sender, _read_records(data, 4))
    version, meaning = _OLDER[kind]
    return Report(sender, (Record(meaning, _group(group)),), version)


def _read_query(sender: Address, data: bytes) -> Query:
    _, code, address = _unpack(_HEADER, data)
    if len(data) == _HEADER.size and code == 0:
        return Query(sender, version=1)
    group = _group(address) if any(address) else None
    if len(data) == _HEADER.size:
        return Query(sender, group, version=2, response_time=code / 10)
    return _read_v3_query(Query, sender, group, _CODED[code] / 10, data[_HEADER.size :])


def _read_v3_query(
    kind: type[Query], sender: Address, group: Address | None, response_time: float, rest: bytes
) -> Query:
    flags, qqic, count = _unpack(_V3_QUERY, rest)
    if count and group is None:
        raise Malformed("a General Query with sources")
    return kind(
        sender,
        group,
        _addresses(rest, _V3_QUERY.size, count, len(sender.packed)),
        response_time=response_time,
        suppress=bool(flags & 8),
        robustness=flags & 7,
        interval=_CODED[qqic],
    )


def _read_records(data: bytes, size: int) -> tuple[Record, ...]:
    """Return the group records of an IGMPv3 or MLDv2 Report, whose addresses have `size` bytes."""
    records = []
    (count,) = _unpack(_V3_REPORT_HEADER, data)
    offset = _V3_REPORT_HEADER.size
    for _ in range(count):
        kind, auxiliary, listed = _unpack(_RECORD, data, offset)
        group, *sources = _addresses(data, offset + _RECORD.size, 1 + listed, size)
        offset += _RECORD.size + size * (1 + listed) + 4 * auxiliary
        if kind in _RECORD_TYPES:  # section 4.2.12
            # Skip invalid sources. One program's bad filter must not cost its host every group in
            # the Report.
            valid = tuple(filter(is_valid_source, sources))
            records.append(Record(RecordType(kind), _group(group.packed), valid))
    if offset > len(data):
        raise Malformed("truncated auxiliary data in a Report")
    return tuple(records)


def _write_mld(message: MldQuery | MldReport) -> Packet:
    destination, layer = _mld_query(message) if isinstance(message, Query) else _mld_report(message)
    return _in_ipv6(message.address, destination, layer)


def _in_ipv6(source: Address, destination: str, layer: Packet) -> Packet:
    ip = inet6.IPv6(src=str(source), dst=destination, hlim=1)
    return ip / inet6.IPv6ExtHdrHopByHop(options=[inet6.RouterAlert()]) / layer


def _mld_query(query: Query) -> tuple[str, Packet]:
    group, delay = str(query.group or "::"), round(1000 * query.response_time)
    layer: Packet
    if query.version < 3:
        layer = inet6.ICMPv6MLQuery(mrd=delay, mladdr=group)
    else:
        exponent = delay.bit_length() - 16  # section 5.1.3
        layer = inet6.ICMPv6MLQuery2(
            mrd=delay if exponent < 0 else 0x8000 | exponent << 12 | delay >> exponent + 3 & 0xFFF,
            mladdr=group,
            S=int(query.suppress),
            QRV=query.robustness,
            QQIC=bisect_left(_CODED, query.interval),
            sources=list(map(str, query.sources)),
        )
    return group if query.group else ALL_NODES, layer


def _mld_report(report: Report) -> tuple[str, Packet]:
    if report.version == 3:
        records = [
            inet6.ICMPv6MLDMultAddrRec(
                rtype=int(kind), dst=str(group), sources=[*map(str, sources)]
            )
            for kind, group, sources in report.records
        ]
        return ALL_MLDV2_ROUTERS, inet6.ICMPv6MLReport2(records=records)
    ((kind, group, _),) = report.records
    if kind is RecordType.TO_IN:
        return ALL_IPV6_ROUTERS, inet6.ICMPv6MLDone(mladdr=str(group))
    return str(group), inet6.ICMPv6MLReport(mladdr=str(group))


def _read_mld(packet: bytes) -> Query | Report | None:
    data = _icmp_in(packet)
    if not data or data[0] not in (_MLD_QUERY, _MLD_REPORT, _MLD_DONE, _MLDV2_REPORT):
        return None
    sender = _mld_sender(packet, data)
    if data[0] == _MLDV2_REPORT:
        return MldReport(sender, _read_records(data, 16))
    kind, code, address = _unpack(_MLD_HEADER, data)
    if kind != _MLD_QUERY:
        meaning = RecordType.TO_IN if kind == _MLD_DONE else RecordType.IS_EX
        return MldReport(sender, (Record(meaning, _group(address)),), version=2)
    group = _group(address) if any(address) else None
    if len(data) == _MLD_HEADER.size:
        return MldQuery(sender, group, version=2, response_time=code / 1000)
    delay = code if code < 0x8000 else (code & 0xFFF | 0x1000) << (code >> 12 & 7) + 3
    return _read_v3_query(MldQuery, sender, group, delay / 1000, data[_MLD_HEADER.size :])


def _icmp_in(packet: bytes) -> bytes:
    """Return the ICMPv6 message that follows a Hop-by-Hop header, or no bytes if there is none."""
    options = packet[ipv6.HEADER :]
    if len(options) < 2 or (packet[6], options[0]) != (ipv6.HOP_BY_HOP, ipv6.ICMP):
        return b""
    return options[8 + 8 * options[1] :]


def _verify_icmp_checksum(what: str, packet: bytes, data: bytes) -> None:
    verify_checksum(what, packet[8:40] + len(data).to_bytes(4) + ipv6.ICMP.to_bytes(4) + data)


def _mld_sender(packet: bytes, data: bytes) -> IPv6Address:
    """Check an MLD packet's checksum and IPv6 headers (section 5), and return its source.

    Section 5.2.13 would also discard a Report from ::. It is accepted, like an IGMP Report from
    0.0.0.0.
    """
    start, sender = len(packet) - len(data), IPv6Address(packet[8:24])
    _verify_icmp_checksum("MLD", packet, data)
    if not (sender.is_link_local or (sender.is_unspecified and data[0] != _MLD_QUERY)):
        raise Malformed(f"MLD from {sender}, which is not link-local")
    if packet[7] != 1:
        raise Malformed(f"MLD with a hop limit of {packet[7]}")
    at = ipv6.HEADER + 2
    while at < start and packet[at] != _ROUTER_ALERT:
        at += 1 if packet[at] == _PAD_1 else 2 + packet[at + 1]
    if at >= start:
        raise Malformed("MLD without a Router Alert")
    return sender


def _write_discovery(message: RouterDiscovery) -> Packet:
    """Encode an MRD message.

    A Solicitation or a Termination is padded to 8 bytes, because a snooping Linux bridge drops
    shorter IGMP and ICMPv6 messages. Receivers must ignore the padding.
    """
    address, kind, interval = message.address, message.kind, message.interval
    number, destination = _DISCOVERY_TYPES[address.version][kind], _destination(kind, address)
    query_interval, robustness = message.query_interval, message.robustness
    if address.version == 4:  # with zero fields, this layer also encodes the other two types
        layer = igmp.IGMPv3_MRA(advIntvl=interval, qryIntvl=query_interval, robust=robustness)
        layer.type = number
        return _in_ip(address, destination, layer)
    icmp = inet6.ICMPv6MRD_Advertisement(
        type=number, advinter=interval, queryint=query_interval, robustness=robustness
    )
    return _in_ipv6(address, destination, icmp)


def _destination(kind: MrdType, sender: Address) -> str:
    if kind is MrdType.SOLICITATION:
        return ALL_ROUTERS if sender.version == 4 else ALL_IPV6_ROUTERS
    return ALL_SNOOPERS if sender.version == 4 else ALL_IPV6_SNOOPERS


def _read_ipv4_discovery(datagram: Ipv4Packet) -> RouterDiscovery | None:
    sender, destination, data = datagram
    if not data or data[0] not in _DISCOVERY_TYPES[4]:
        return None
    verify_checksum("MRD", data)
    return _read_discovery(RouterDiscovery, sender, destination, data)


def _read_ipv6_discovery(packet: bytes) -> RouterDiscovery | None:
    data = _icmp_in(packet)
    if not data or data[0] not in _DISCOVERY_TYPES[6]:
        return None
    _verify_icmp_checksum("MRD", packet, data)
    if not (sender := IPv6Address(packet[8:24])).is_link_local:
        raise Malformed(f"MRD from {sender}, which is not link-local")
    return _read_discovery(Ipv6RouterDiscovery, sender, IPv6Address(packet[24:40]), data)


def _read_discovery(
    message: type[RouterDiscovery], sender: Address, destination: Address, data: bytes
) -> RouterDiscovery:
    """Decode an MRD message, and check its destination (RFC 4286, sections 3.5, 4.4 and 5.4)."""
    (number,) = _unpack(_DISCOVERY, data)
    kind = MrdType(_DISCOVERY_TYPES[sender.version].index(number))
    if str(destination) != _destination(kind, sender):
        raise Malformed(f"a Multicast Router {kind.name.title()} to {destination}")
    numbers = _unpack(_ADVERTISEMENT, data) if kind is MrdType.ADVERTISEMENT else ()
    return message(sender, kind, *numbers)


def _unpack(layout: Struct, data: bytes, offset: int = 0) -> tuple[Any, ...]:
    if len(data) < offset + layout.size:
        raise Malformed("truncated IGMP, MLD or MRD message")
    return layout.unpack_from(data, offset)


def _addresses(data: bytes, start: int, count: int, size: int) -> tuple[Address, ...]:
    end = start + size * count
    if len(data) < end:
        raise Malformed("truncated source list")
    return tuple(ip_address(data[at : at + size]) for at in range(start, end, size))


def _group(packed: bytes) -> Address:
    if not (group := ip_address(packed)).is_multicast:
        raise Malformed(f"{group} is not a multicast group")
    return group


CODECS = (
    IpCodec(IGMP, (Query, Report), _write, _read),
    Ipv6Codec((MldQuery, MldReport), _write_mld, _read_mld),
    IpCodec(IGMP, (RouterDiscovery,), _write_discovery, _read_ipv4_discovery),
    Ipv6Codec((Ipv6RouterDiscovery,), _write_discovery, _read_ipv6_discovery),
)
