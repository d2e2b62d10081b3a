"""Registration (the shared-tree paper, section V-C). An edge router speaks for all its senders."""

from dataclasses import dataclass

from lsrd.core.message import GroupMessage
from lsrd.forwarding.entry import Address


@dataclass(frozen=True, slots=True)
class Register(GroupMessage):
    may_be_bundled = True

    hold_time: float
    sources: tuple[Address, ...]
    """All that its author has for the group. None at all withdraws."""

    def __str__(self) -> str:
        sources = ", ".join(map(str, self.sources)) or "no sender"
        return f"Register {self.group} from {self.origin} at {self.destination}: {sources}"


@dataclass(frozen=True, slots=True)
class RegisterAck(GroupMessage):
    """It also comes unasked, when `wanted` changes."""

    may_be_bundled = True

    label: int
    """L_G."""
    wanted: bool
    """Whether the group has a receiver."""

    def __str__(self) -> str:
        wish = "send" if self.wanted else "no receiver"
        heading = f"Register-Ack {self.group} from {self.origin} to {self.destination}"
        return f"{heading}: label {self.label}, {wish}"


@dataclass(frozen=True, slots=True)
class RegisterError(GroupMessage):
    """The paper's source-register-error."""

    may_be_bundled = True

    retry: float
    """Seconds until the edge router may register again."""

    def __str__(self) -> str:
        heading = f"source-register-error {self.group} from {self.origin} to {self.destination}"
        return f"{heading}: retry in {self.retry:g}s"
