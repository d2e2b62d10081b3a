"""Defines Scapy layers for the messages that register an edge router's sources at an RP or core.

They follow section V-C of the shared-tree paper.
"""

# ruff: noqa: RUF012

from scapy.fields import ByteField, IntField

from lsrd_codecs.fields import AddressListField, SecondsField, about_a_group
from lsrd_codecs.lsr import LSRBody, lsr_type


@lsr_type(0x0501)
class Register(LSRBody):
    """Registers a group's sources. One with no sources withdraws the registration."""

    name = "Register"
    fields_desc = [
        *about_a_group("shared"),
        SecondsField("hold_time", 18),
        AddressListField("sources"),
    ]


@lsr_type(0x0502)
class RegisterAck(LSRBody):
    name = "Register-Ack"
    fields_desc = [*about_a_group("shared"), IntField("label", 16), ByteField("wanted", 1)]


@lsr_type(0x0503)
class SourceRegisterError(LSRBody):
    name = "source-register-error"
    fields_desc = [*about_a_group("shared"), SecondsField("retry", 5)]
