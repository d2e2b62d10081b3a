"""Converts the BLAC protocol's four messages to and from their Scapy layers.

The BLAC (Broadcast Label Assignment Center) is the router elected to assign domain-wide labels.
"""

import lsrd_codecs as layers
from lsrd.core.codec import INTERVAL, LsrCodec, Tail, read_label
from lsrd.core.flow_lists import read_flow_list, write_flow_list
from lsrd.forwarding.entry import LAST_LABEL
from lsrd.services.blac.messages import Assignment, Binding, BlacAddress, Release, Request


def _read(data: bytes) -> tuple[Binding, ...]:
    items = read_flow_list(data, or_broadcast=True)
    return tuple(Binding(flow, read_label(own & LAST_LABEL)) for flow, own in items)


def _read_requested(data: bytes) -> tuple[Binding, ...]:
    requested = ((flow, own & LAST_LABEL) for flow, own in read_flow_list(data, or_broadcast=True))
    return tuple(Binding(flow, label and read_label(label)) for flow, label in requested)


BINDINGS = Tail("bindings", write_flow_list, _read)

CODECS = (
    LsrCodec(BlacAddress, layers.BLACAddress, {"interval": INTERVAL}),
    LsrCodec(Request, layers.BroadcastLabelRequest, tail=BINDINGS._replace(read=_read_requested)),
    LsrCodec(Assignment, layers.BroadcastLabelAssignment, {"lease": INTERVAL}, BINDINGS),
    LsrCodec(Release, layers.BroadcastLabelRelease, tail=BINDINGS),
)
