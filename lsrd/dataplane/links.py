"""Opens and closes each interface's packet sockets, and picks the socket for an outgoing frame.

Both the raw and the eBPF plane send through these sockets. The raw plane receives on them too.
"""

import errno
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from typing import NamedTuple

from lsrd.dataplane.sockets import PacketSocket
from lsrd.errors import Failure
from lsrd.forwarding import mpls
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import X
from lsrd.forwarding.resources import MESSAGES, UNRESERVED

_UNLIMITED_BUFFER = 1 << 29


class LinkSockets(NamedTuple):
    """One interface's sockets. Control messages have their own, which no flood of data can fill."""

    ifindex: int
    control: PacketSocket
    data: PacketSocket


class LinkSocketTable:
    """The packet sockets of all attached interfaces, by name."""

    def __init__(self, drops: Counter[Drop]) -> None:
        self._drops = drops
        self._links: dict[str, LinkSockets] = {}
        self._reserved: dict[str, PacketSocket] = {}
        self.shaped: Collection[str] = ()
        """The interfaces that have lsrd's HTB classes."""

    def __iter__(self) -> Iterator[tuple[str, LinkSockets]]:
        return iter(self._links.items())

    async def open(
        self, name: str, ifindex: int, prepare: Callable[[str, LinkSockets], object] | None = None
    ) -> bool:
        """Open an interface's sockets unless they are open.

        Return False if the interface is gone.
        """
        if name in self._links and self._links[name].ifindex == ifindex:
            return True
        await self.close(name)
        opened: list[PacketSocket] = []
        try:
            opened.extend(PacketSocket(name, self._drops) for _ in range(2))
            link = LinkSockets(ifindex, *opened)
            link.data.enable_allmulti(ifindex)
            if prepare:
                prepare(name, link)
        except OSError as error:
            await PacketSocket.close_all(opened)
            if error.errno == errno.ENODEV:
                return False
            fix = "; raise `ulimit -n`" if error.errno == errno.EMFILE else ""
            raise Failure(f"cannot open a packet socket on {name}: {error.strerror}{fix}") from None
        self._links[name] = link
        return True

    async def close(self, *names: str) -> None:
        links = [link for name in names if (link := self._links.pop(name, None))]
        sockets = [each for link in links for each in (link.control, link.data)]
        sockets += [each for name in names if (each := self._reserved.pop(name, None))]
        await PacketSocket.close_all(sockets)

    async def close_all(self) -> None:
        await self.close(*self._links)

    def send_message(self, interface: str, frame: bytes) -> None:
        self.send_copy(interface, frame, MESSAGES)

    def send_copy(self, interface: str, frame: bytes, resource: int) -> None:
        """Send a frame in a queueing class.

        On a shaped link, 0 is replaced by the default class.
        """
        if not resource and interface in self.shaped:
            resource = MESSAGES if _is_a_message(frame) else UNRESERVED
        if not (link := self._links.get(interface)):
            self._drops[Drop.SEND_FAILED] += 1
        elif not resource or resource == UNRESERVED:
            link.data.send(frame, resource)
        elif resource == MESSAGES:
            link.control.send(frame, resource)
        else:
            (self._for_reserved(interface) or link.data).send(frame, resource)

    def _for_reserved(self, interface: str) -> PacketSocket | None:
        """Return the socket for an interface's reserved traffic, and open it if need be.

        A queued frame counts against its socket's buffer. On a shared socket, one full class could
        therefore block the others.
        """
        if interface not in self._reserved:
            with suppress(OSError):
                opened = PacketSocket(interface, self._drops, send_buffer=_UNLIMITED_BUFFER)
                self._reserved[interface] = opened
        return self._reserved.get(interface)


def _is_a_message(frame: bytes) -> bool:
    """Tell whether a frame is a control message inside an LSP."""
    end = mpls.end_of_stack(frame) if mpls.is_labelled(frame) else None
    return end is not None and mpls.label_at(frame, end - 4) == X
