"""Converts the Group_Ranges message to and from its Scapy layer."""

from ipaddress import ip_network

import lsrd_codecs as layers
from lsrd.core.codec import LsrCodec, nonempty_tuple_of, read_ascii
from lsrd.core.message import Malformed
from lsrd.forwarding.entry import Prefix
from lsrd.services.range_check.messages import GroupRanges


def _write(item: tuple[Prefix, str]) -> layers.GroupRange:
    prefix, text = item
    return layers.GroupRange(length=prefix.prefixlen, group=str(prefix.network_address), mode=text)


def _read(item: layers.GroupRange) -> tuple[Prefix, str]:
    try:
        prefix = ip_network((item.group, item.length))
    except ValueError as error:
        raise Malformed(str(error)) from None
    return prefix, read_ascii(item.getfieldval("mode"))


CODECS = (LsrCodec(GroupRanges, layers.GroupRanges, {"ranges": nonempty_tuple_of(_write, _read)}),)
