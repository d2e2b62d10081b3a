"""Converts the messages of core-based trees to and from their Scapy layers."""

import lsrd_codecs as layers
from lsrd.core.codec import ABOUT_A_GROUP, INTERVAL, LABEL, ROUTER, LsrCodec
from lsrd.modes.cbt.messages import EchoReply, EchoRequest, Flush, JoinAck, JoinRequest, Quit

_COMMON = ABOUT_A_GROUP | {"label": LABEL}

CODECS = (
    LsrCodec(JoinRequest, layers.CBTJoinRequest, _COMMON | {"core": ROUTER, "hold_time": INTERVAL}),
    LsrCodec(JoinAck, layers.CBTJoinAck, _COMMON | {"parent_label": LABEL}),
    LsrCodec(Quit, layers.CBTQuit, _COMMON),
    LsrCodec(EchoRequest, layers.CBTEchoRequest, _COMMON | {"hold_time": INTERVAL}),
    LsrCodec(EchoReply, layers.CBTEchoReply, _COMMON | {"parent_label": LABEL}),
    LsrCodec(Flush, layers.CBTFlush, _COMMON),
)
