"""Converts dense mode's Prune, Graft and Graft-Ack to and from their Scapy layers."""

import lsrd_codecs as layers
from lsrd.core.codec import INTERVAL, LsrCodec, Tail
from lsrd.core.flow_lists import read_flow_list, write_flow_list
from lsrd.modes.dense.messages import Graft, GraftAck, Prune

FLOWS = Tail(
    "flows",
    lambda flows: write_flow_list((flow, 0) for flow in flows),
    lambda data: tuple(flow for flow, _ in read_flow_list(data)),
)

CODECS = (
    LsrCodec(Prune, layers.Prune, {"lifetime": INTERVAL}, FLOWS),
    LsrCodec(Graft, layers.Graft, tail=FLOWS),
    LsrCodec(GraftAck, layers.GraftAck, tail=FLOWS),
)
