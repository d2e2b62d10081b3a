"""Defines `LivePlane`, the interface of a data plane that runs on real network interfaces.

It extends `DataPlane`, which the forwarding table uses, with the operations that the daemon needs:
attaching interfaces, sending control frames, and taking over from the previous daemon in a restart.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Protocol

from lsrd.forwarding.entry import Entry, Port
from lsrd.forwarding.plane import DataPlane


class LivePlane(DataPlane, Protocol):
    """A data plane that runs on the current asyncio loop, and calls its listener from there."""

    name: str
    outlives_its_daemon: bool

    @property
    def stale_entries(self) -> Sequence[Entry]:
        """The entries that the previous daemon left. Each is lost unless it is installed again."""

    async def finish_takeover(self) -> None:
        """Stop the previous daemon's forwarding on the interfaces that have not been attached."""

    async def attach(self, port: Port) -> None:
        """Start forwarding on an interface. Call it again when the MAC, MTU or role changes."""

    async def detach(self, name: str) -> None:
        """Stop forwarding on an interface, and restore its settings. It may be gone already."""

    async def serve_programs(self, others: Mapping[int, str]) -> None:
        """Forward what the router's own programs send. Call it again when `others` changes.

        They may send by the loopback interface, the attached ones, and `others`, given by index.
        """

    def send_and_loop_back(self, index: int, packet: bytes) -> None:
        """Send an IP multicast packet by an interface, and to the router's own kernel too."""

    def send(self, interface: str, frame: bytes) -> None:
        """Send a control frame. A failure is counted, not raised."""

    def set_shaped(self, interfaces: Collection[str]) -> None:
        """Set which interfaces have HTB classes.

        There a copy with no resource context is given a class too, since tc filters could only
        guess.
        """

    async def close(self) -> None:
        """Detach from everything, and remove all that was added to the namespace."""

    async def close_for_restart(self) -> None:
        """Like `close`, but leave in place whatever can go on forwarding without the daemon."""
