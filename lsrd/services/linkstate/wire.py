"""Converts the two link-state messages to and from their Scapy layers."""

from ipaddress import IPv4Address, ip_network

import lsrd_codecs as layers
from lsrd.core.codec import LsrCodec, nonempty_tuple_of, read_router
from lsrd.core.message import Malformed
from lsrd.services.linkstate.messages import (
    LARGEST_RECORD,
    MAX_PARTS,
    AgedRecord,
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


def _write_record(item: AgedRecord) -> layers.LinkStateRecord:
    record, age = item
    return layers.LinkStateRecord(
        router=str(record.key.router),
        part=record.key.part,
        **record.version._asdict(),
        flags=int(record.flags),
        age=age,
        links=list(map(_write_link, record.links)),
        prefixes=list(map(_write_prefix, record.prefixes)),
        attributes=[layers.LinkStateAttribute(**each._asdict()) for each in record.attributes],
    )


def _read_record(item: layers.LinkStateRecord) -> AgedRecord:
    counts = item.link_count, item.prefix_count, item.attribute_count
    if counts != (len(item.links), len(item.prefixes), len(item.attributes)):
        raise Malformed("a truncated record")
    links, prefixes = tuple(map(_read_link, item.links)), tuple(map(_read_prefix, item.prefixes))
    attributes = tuple(map(_read_attribute, item.attributes))
    if item.part >= MAX_PARTS:
        raise Malformed(f"part {item.part} of a record; the last is {MAX_PARTS - 1}")
    key = RecordKey(read_router(IPv4Address(item.router)), item.part)
    version, flags = Version(item.sequence, item.generation), RecordFlag(int(item.flags))
    record = Record(key, version, flags, links, prefixes, attributes)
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


CODECS = (
    LsrCodec(
        LinkStateUpdate,
        layers.LinkStateUpdate,
        {"records": nonempty_tuple_of(_write_record, _read_record)},
    ),
    LsrCodec(LinkStateAck, layers.LinkStateAck, {"numbers": nonempty_tuple_of(int, int)}),
)
