"""Defines the Want message's Scapy layer, and the codec that converts between the two."""

# ruff: noqa: RUF012

from lsrd.modes import ABOUT_A_GROUP, SOURCE, LsrCodec
from lsrd_codecs import AddressField, LSRBody, SecondsField, about_a_group, lsr_type
from lsrd_steer.messages import Want


@lsr_type(0x8002)
class WantLayer(LSRBody):
    name = "Want"
    fields_desc = [*about_a_group("steer"), AddressField("source"), SecondsField("lifetime", 0)]


CODECS = (LsrCodec(Want, WantLayer, ABOUT_A_GROUP | {"source": SOURCE}),)
