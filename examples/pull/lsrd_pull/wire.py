"""Defines the Pull message's Scapy layer, and the codec that converts between the two.

lsrd looks for `CODECS` in the `wire.py` beside a mode's own module.
"""

# ruff: noqa: RUF012

from scapy.fields import IntField

from lsrd.modes import ABOUT_A_GROUP, LABEL, SOURCE, LsrCodec
from lsrd_codecs import AddressField, LSRBody, SecondsField, about_a_group, lsr_type
from lsrd_pull.messages import Pull


@lsr_type(0x8001)
class PullLayer(LSRBody):
    name = "Pull"
    fields_desc = [
        *about_a_group("pull"),
        AddressField("source"),
        IntField("label", 16),
        SecondsField("lifetime", 0),
    ]


CODECS = (LsrCodec(Pull, PullLayer, ABOUT_A_GROUP | {"source": SOURCE, "label": LABEL}),)
