"""Converts the two link-state messages to and from their Scapy layers."""

from ipaddress import IPv4Address, ip_network
from typing import Any

import lsrd_codecs as layers
from lsrd.core.codec import LsrCodec, nonempty_tuple_of, read_router
from lsrd.core.message import Malformed
from lsrd.services.linkstate.messages import (
    LARGEST_RECORD,
    MAX_PARTS,
    Attribute,
    EdgePrefix,
    Link,
    LinkStateAck,
    LinkStateUpdate,
    Record,
    RecordFlag,
    RecordKey,
    Version,
)


def _header_fields(key: RecordKey, version: Version) -> dict[str, Any]:
    return {"router": str(key.router), "part": key.part, **version._asdict()}


def _write_header(item: tuple[RecordKey, Version]) -> layers.LinkStateHeader:
    return layers.LinkStateHeader(**_header_fields(*item))


def _read_header(
    item: layers.LinkStateHeader,
) -> tuple[RecordKey, Version]:
    if item.part >= MAX_PARTS:
        raise Malformed(f"part {item.part} of a record; the last is {MAX_PARTS - 1}")
    key = RecordKey(read_router(IPv4Address(item.router)), item.part)
    return key, Version(item.sequence, item.generation)


def _write_record(item: tuple[Record, int]) -> layers.LinkStateRecord:
    record, age = item
    return layers.LinkStateRecord(
        **_header_fields(record.key, record.version),
        flags=int(record.flags),
        age=age,
        links=list(map(_write_link, record.links)),
        prefixes=list(map(_write_prefix, record.prefixes)),
        attributes=[layers.LinkStateAttribute(**each._asdict()) for each in record.attributes],
    )


def _read_record(item: layers.LinkStateRecord) -> tuple[Record, int]:
    counts = item.link_count, item.prefix_count, item.attribute_count
    if counts != (len(item.links), len(item.prefixes), len(item.attributes)):
        raise Malformed("a truncated record")
    links, prefixes = tuple(map(_read_link, item.links)), tuple(map(_read_prefix, item.prefixes))
    attributes = tuple(map(_read_attribute, item.attributes))
    record = Record(*_read_header(item), RecordFlag(int(item.flags)), links, prefixes, attributes)
    if record.size > LARGEST_RECORD:
        raise Malformed(f"a record of {record.size} bytes; the most is {LARGEST_RECORD}")
    return record, item.age


def _write_link(link: Link) -> layers.LinkStateLink:
    return layers.LinkStateLink(
        neighbor=str(link.neighbor),
        interface=link.interface,
        address=str(link.address),
        neighbor_address=str(link.neighbor_address),
        flags=int(link.is_stale),
        cost=link.cost,
    )


def _read_link(item: layers.LinkStateLink) -> Link:
    if not item.fields.get("cost"):
        raise Malformed("a link without a cost")
    neighbor = read_router(IPv4Address(item.neighbor))
    ends = IPv4Address(item.address), IPv4Address(item.neighbor_address)
    return Link(neighbor, item.interface, item.cost, *ends, item.flags.stale)


def _write_prefix(item: EdgePrefix) -> layers.LinkStatePrefix:
    prefix, flags = item.prefix, int(not item.is_behind_edge)
    address = str(prefix.network_address)
    return layers.LinkStatePrefix(flags=flags, length=prefix.prefixlen, prefix=address)


def _read_prefix(item: layers.LinkStatePrefix) -> EdgePrefix:
    try:
        prefix = ip_network((item.fields["prefix"], item.length))
    except KeyError:
        raise Malformed("a truncated prefix") from None
    except ValueError as error:
        raise Malformed(str(error)) from None
    return EdgePrefix(prefix, not item.flags.exception)


def _read_attribute(item: layers.LinkStateAttribute) -> Attribute:
    if item.fields.get("length") != len(value := item.fields.get("value", b"")):
        raise Malformed("a truncated attribute")
    return Attribute(item.type, value)


def _read_acknowledged(item: layers.LinkStateHeader) -> tuple[RecordKey, Version]:
    if "generation" not in item.fields:
        raise Malformed("a truncated record")
    return _read_header(item)


CODECS = (
    LsrCodec(
        LinkStateUpdate,
        layers.LinkStateUpdate,
        {"records": nonempty_tuple_of(_write_record, _read_record)},
    ),
    LsrCodec(
        LinkStateAck,
        layers.LinkStateAck,
        {"records": nonempty_tuple_of(_write_header, _read_acknowledged)},
    ),
)
