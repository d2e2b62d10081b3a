"""Converts the join-request-error and the backup RP's messages to and from their Scapy layers."""

import lsrd_codecs as layers
from lsrd.core.codec import ABOUT_A_GROUP, INTERVAL, ROUTER, SOURCE, LsrCodec, tuple_of
from lsrd.modes.shared.messages import JoinError, Mirror, RpProbe, RpStatus

CODECS = (
    LsrCodec(JoinError, layers.JoinRequestError, ABOUT_A_GROUP | {"rp": ROUTER, "retry": INTERVAL}),
    LsrCodec(RpProbe, layers.RPProbe, ABOUT_A_GROUP),
    LsrCodec(RpStatus, layers.RPStatus, ABOUT_A_GROUP | {"in_charge": ROUTER}),
    LsrCodec(
        Mirror,
        layers.LSGMirror,
        ABOUT_A_GROUP | {"edge": ROUTER, "hold_time": INTERVAL, "sources": tuple_of(SOURCE)},
    ),
)
