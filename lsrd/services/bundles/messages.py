"""Defines the Bundle, a control message that carries several other messages in one frame."""

from dataclasses import dataclass, fields
from enum import IntEnum
from functools import cache

from lsrd.core.message import GroupMessage

_ITEM_HEADER = 13
_NUMBERS = 16
"""The most bytes of labels, times, flags and router ids that any message has outside its list."""


class BundleType(IntEnum):
    MESSAGES = 0
    OFFER = 1
    """An empty bundle that asks whether the receiver accepts bundles."""
    ACCEPTANCE = 2
    """An empty bundle that answers an offer."""


@dataclass(frozen=True, slots=True)
class Bundle(GroupMessage):
    """Messages that the receiver handles as if each had come alone.

    `group` is the first message's.
    """

    purpose: BundleType
    messages: tuple[GroupMessage, ...] = ()

    def kinds(self) -> list[str]:
        return [kind for each in self.messages for kind in each.kinds()] or ["Bundle"]

    def parts(self) -> list[tuple[str, str]]:
        return [part for each in self.messages for part in each.parts()] or [("Bundle", str(self))]

    def __str__(self) -> str:
        contents = "; ".join(map(str, self.messages)) or self.purpose.name.lower()
        return f"Bundle from {self.origin} to {self.destination}: {contents}"


def bundled_size(message: GroupMessage) -> int:
    """Return an upper bound on the bytes that a message takes in a bundle."""
    kind: type = type(message)
    addresses = 2 + sum(len(getattr(message, name)) for name in _lists_of(kind))
    size = message.group.max_prefixlen // 8
    return _ITEM_HEADER + 2 + len(message.mode) + _NUMBERS + addresses * size


@cache
def _lists_of(kind: type) -> list[str]:
    return [each.name for each in fields(kind) if getattr(each.type, "__origin__", None) is tuple]
