"""Defines Scapy layers for Group_Ranges, which tells neighbours the mode of each group range.

Neighbours compare the ranges with their own, to detect configs that disagree. The module is named
for the released Wireshark filter, `accord`.
"""

# ruff: noqa: RUF012

from scapy.fields import ByteField

from lsrd_codecs.fields import AddressField, FamilyField, ItemListField, ListItem, TextField
from lsrd_codecs.lsr import LSRBody, lsr_type


class GroupRange(ListItem):
    name = "Group range"
    fields_desc = [
        FamilyField("family"),
        ByteField("length", 4),
        AddressField("group", "224.0.0.0"),
        TextField("mode", b""),
    ]

    def mysummary(self) -> str:
        return self.sprintf("%group%/%length% %mode%")


@lsr_type(0x0401)
class GroupRanges(LSRBody):
    name = "Group_Ranges"
    fields_desc = [ItemListField("ranges", GroupRange)]
