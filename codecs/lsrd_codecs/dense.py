"""Defines Scapy layers for dense mode's Prune, Graft and Graft-Ack messages.

The first two are from section 4 of the BLAC paper (Samadian-Barzoki et al.). Graft-Ack is lsrd's
addition.
"""

# ruff: noqa: RUF012

from scapy.fields import IntField

from lsrd_codecs.fields import Flow, ItemListField, SecondsField
from lsrd_codecs.lsr import LSRBody, lsr_type


@lsr_type(0x0201)
class Prune(LSRBody):
    name = "Prune"
    fields_desc = [SecondsField("lifetime", 60), ItemListField("flows", Flow)]


@lsr_type(0x0202)
class Graft(LSRBody):
    name = "Graft"
    fields_desc = [IntField("sequence", 0), ItemListField("flows", Flow)]


@lsr_type(0x0203)
class GraftAck(LSRBody):
    """Repeats the sequence number and the flows of the Graft that it answers."""

    name = "Graft-Ack"
    fields_desc = [IntField("sequence", 0), ItemListField("flows", Flow)]
