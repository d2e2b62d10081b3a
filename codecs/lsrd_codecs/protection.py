"""Defines Scapy layers for the messages that build a protected stream's red and blue trees."""

# ruff: noqa: RUF012

from scapy.fields import ByteEnumField, FieldLenField, IntField, PacketListField, ShortField

from lsrd_codecs.blac import Binding
from lsrd_codecs.fields import ItemListField, ListItem, RouterField
from lsrd_codecs.lsr import LSRBody, lsr_type


class PathHop(ListItem):
    """One step toward the root: the index of an interface, and the router beyond it."""

    name = "Hop"
    fields_desc = [IntField("interface", 0), RouterField("router")]

    def mysummary(self) -> str:
        return self.sprintf("%router%")


@lsr_type(0x0C01)
class ProtectedJoin(LSRBody):
    name = "Protected_Join"
    fields_desc = [
        ByteEnumField("protection", 1, {1: "standby", 2: "hitless"}),
        ByteEnumField("colour", 1, {1: "red", 2: "blue"}),
        ShortField("hold_time", 18),
        FieldLenField("hops", None, count_of="path"),
        PacketListField("path", [], PathHop, count_from=lambda join: join.hops, max_count=0xFFFF),
        ItemListField("bindings", Binding),
    ]


@lsr_type(0x0C02)
class ProtectedJoinAck(LSRBody):
    name = "Protected_Join_Ack"
    fields_desc = [ItemListField("bindings", Binding)]


@lsr_type(0x0C03)
class ProtectedPrune(LSRBody):
    name = "Protected_Prune"
    fields_desc = [ItemListField("bindings", Binding)]
