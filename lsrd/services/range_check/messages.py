"""Defines the Group_Ranges message, which lists a router's `groups` for a neighbour to check."""

from dataclasses import dataclass

from lsrd.core.message import LsrMessage
from lsrd.forwarding.entry import Prefix


@dataclass(frozen=True, slots=True)
class GroupRanges(LsrMessage):
    protocol = "accord"

    ranges: tuple[tuple[Prefix, str], ...]
    """Each prefix with its mode and that mode's keys as text, such as `shared rp 10.255.0.2`."""

    def __str__(self) -> str:
        listed = "; ".join(f"{prefix} {text}" for prefix, text in self.ranges)
        return f"Group_Ranges from {self.origin}: {listed}"
