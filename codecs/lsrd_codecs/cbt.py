"""Defines Scapy layers for the messages of Core Based Trees (CBT): join, quit, echo and flush.

They have the names of RFC 2189, but not its format, because they carry labels.
"""

# ruff: noqa: RUF012

from scapy.fields import IntField

from lsrd_codecs.fields import RouterField, SecondsField, about_a_group
from lsrd_codecs.lsr import LSRBody, lsr_type

_START = [*about_a_group("cbt"), IntField("label", 16)]  # the label is always the child's


@lsr_type(0x0701)
class CBTJoinRequest(LSRBody):
    name = "JOIN_REQUEST"
    fields_desc = [*_START, RouterField("core"), SecondsField("hold_time", 18)]


@lsr_type(0x0702)
class CBTJoinAck(LSRBody):
    name = "JOIN_ACK"
    fields_desc = [*_START, IntField("parent_label", 16)]


@lsr_type(0x0703)
class CBTQuit(LSRBody):
    name = "QUIT_NOTIFICATION"
    fields_desc = _START


@lsr_type(0x0704)
class CBTEchoRequest(LSRBody):
    name = "ECHO_REQUEST"
    fields_desc = [*_START, SecondsField("hold_time", 18)]


@lsr_type(0x0705)
class CBTEchoReply(LSRBody):
    name = "ECHO_REPLY"
    fields_desc = CBTJoinAck.fields_desc


@lsr_type(0x0706)
class CBTFlush(LSRBody):
    name = "FLUSH_TREE"
    fields_desc = _START
