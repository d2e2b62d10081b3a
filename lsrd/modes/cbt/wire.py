"""CBT's messages to and from their Scapy layers."""

import lsrd_codecs as layers
from lsrd.core.codec import ABOUT_A_GROUP, INTERVAL, LABEL, ROUTER, LsrCodec
from lsrd.modes.cbt.messages import EchoReply, EchoRequest, Flush, JoinAck, JoinRequest, Quit

_EACH = ABOUT_A_GROUP | {"label": LABEL}

CODECS = (
    LsrCodec(JoinRequest, layers.CBTJoinRequest, _EACH | {"core": ROUTER, "hold_time": INTERVAL}),
    LsrCodec(JoinAck, layers.CBTJoinAck, _EACH | {"parent_label": LABEL}),
    LsrCodec(Quit, layers.CBTQuit, _EACH),
    LsrCodec(EchoRequest, layers.CBTEchoRequest, _EACH | {"hold_time": INTERVAL}),
    LsrCodec(EchoReply, layers.CBTEchoReply, _EACH | {"parent_label": LABEL}),
    LsrCodec(Flush, layers.CBTFlush, _EACH),
)
