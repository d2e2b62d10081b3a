"""Defines Scapy layers for the messages of shared mode that are not PIM.

They are the shared-tree paper's join-request-error, and the probe, status and mirror messages that
a backup RP needs.
"""

# ruff: noqa: RUF012

from scapy.fields import IntField

from lsrd_codecs.fields import AddressListField, RouterField, SecondsField, about_a_group
from lsrd_codecs.lsr import LSRBody, lsr_type


@lsr_type(0x0601)
class JoinRequestError(LSRBody):
    name = "join-request-error"
    fields_desc = [*about_a_group("shared"), RouterField("rp"), SecondsField("retry", 5)]


@lsr_type(0x0602)
class RPProbe(LSRBody):
    name = "RP-Probe"
    fields_desc = about_a_group("shared")


@lsr_type(0x0603)
class RPStatus(LSRBody):
    name = "RP-Status"
    fields_desc = [*about_a_group("shared"), RouterField("in_charge")]


@lsr_type(0x0604)
class LSGMirror(LSRBody):
    name = "LSG-Mirror"
    fields_desc = [
        *about_a_group("shared"),
        IntField("label", 16),
        RouterField("edge"),
        SecondsField("hold_time", 18),
        AddressListField("sources"),
    ]
