"""Defines the messages with which an edge router registers its sources at a group's RP.

They follow section V-C of the shared-tree paper of Matrawy, Yi, Lambadaris and Lung. One Register
lists all of an edge router's sources for a group.
"""

from dataclasses import dataclass

from lsrd.core.message import GroupMessage
from lsrd.forwarding.entry import Address


@dataclass(frozen=True, slots=True)
class Register(GroupMessage):
    """From an edge router to the RP. It is refreshed within its `hold_time`."""

    may_be_bundled = True

    hold_time: float
    sources: tuple[Address, ...]
    """All of the edge router's sources for the group. An empty list withdraws the registration."""

    def __str__(self) -> str:
        sources = ", ".join(map(str, self.sources)) or "no sender"
        return f"Register {self.group} from {self.origin} at {self.destination}: {sources}"


@dataclass(frozen=True, slots=True)
class RegisterAck(GroupMessage):
    """The RP's answer to a Register. The RP also sends one unsolicited when `wanted` changes."""

    may_be_bundled = True

    label: int
    """The group's label at the RP, which the paper calls L_G."""
    wanted: bool
    """Whether the group has a receiver."""

    def __str__(self) -> str:
        wish = "send" if self.wanted else "no receiver"
        heading = f"Register-Ack {self.group} from {self.origin} to {self.destination}"
        return f"{heading}: label {self.label}, {wish}"


@dataclass(frozen=True, slots=True)
class RegisterError(GroupMessage):
    """The paper's source-register-error, which ends a registration for lack of receivers."""

    may_be_bundled = True

    retry: float
    """Seconds until the edge router may register again."""

    def __str__(self) -> str:
        heading = f"source-register-error {self.group} from {self.origin} to {self.destination}"
        return f"{heading}: retry in {self.retry:g}s"
