"""What the daemon needs of a data plane, beyond what the forwarding table does."""

from collections.abc import Collection, Sequence
from typing import Protocol

from lsrd.forwarding.entry import Entry, Port
from lsrd.forwarding.plane import DataPlane


class LivePlane(DataPlane, Protocol):
    """Runs on the current asyncio loop, and calls its `Listener` from there."""

    name: str
    outlives_its_daemon: bool

    @property
    def stale_entries(self) -> Sequence[Entry]:
        """What an earlier daemon's plane still forwards. It ends unless it is installed here."""

    async def finish_takeover(self) -> None:
        """Stop that plane on the interfaces that have not been attached."""

    async def attach(self, port: Port) -> None:
        """Take frames from an interface. Called again when its MAC, MTU or role changes."""

    async def detach(self, name: str) -> None:
        """Leave an interface as it was found. It may be gone already."""

    def send(self, interface: str, frame: bytes) -> None:
        """Send a control frame. A failure is counted, not raised."""

    def set_shaped(self, interfaces: Collection[str]) -> None:
        """Say where a copy with no resource context needs a class too, or filters would guess."""

    async def close(self) -> None:
        """Detach from everything, and remove all that was added to the namespace."""

    async def close_for_restart(self) -> None:
        """The same, but for whatever can go on forwarding without us."""
