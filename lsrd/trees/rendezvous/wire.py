"""Converts Register, Register-Ack and source-register-error to and from their Scapy layers.

With these messages an edge router registers its sources at a group's rendezvous point (RP), and the
RP accepts or ends that registration.
"""

import lsrd_codecs as layers
from lsrd.core.codec import ABOUT_A_GROUP, FLAG, INTERVAL, LABEL, SOURCE, LsrCodec, tuple_of
from lsrd.trees.rendezvous.messages import Register, RegisterAck, RegisterError

CODECS = (
    LsrCodec(
        Register,
        layers.Register,
        ABOUT_A_GROUP | {"hold_time": INTERVAL, "sources": tuple_of(SOURCE)},
    ),
    LsrCodec(RegisterAck, layers.RegisterAck, ABOUT_A_GROUP | {"label": LABEL, "wanted": FLAG}),
    LsrCodec(RegisterError, layers.SourceRegisterError, ABOUT_A_GROUP | {"retry": INTERVAL}),
)
