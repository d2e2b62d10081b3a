"""Selects the IPv4 broadcasts that are forwarded, by their UDP port."""

from lsrd.forwarding import ipv4

_MAX_FRAGMENTED = 256


class BroadcastFilter:
    """Decides which datagrams to 255.255.255.255 are forwarded: those to a listed UDP port."""

    def __init__(self) -> None:
        self.ports: frozenset[int] = frozenset()
        self._fragmented: dict[bytes, None] = {}  # source and identification, oldest first

    def admits(self, packet: bytes) -> bool:
        """Tell whether a datagram is forwarded.

        Only a first fragment has the UDP header, so later fragments are treated as their first was.
        """
        field, datagram = ipv4.fragment_field(packet), packet[12:16] + packet[4:6]
        if field & ipv4.FRAGMENT_OFFSET:
            return datagram in self._fragmented
        udp = ipv4.header_length(packet)
        listed = len(packet) >= udp + 4 and int.from_bytes(packet[udp + 2 : udp + 4]) in self.ports
        if field & ipv4.MORE_FRAGMENTS:
            self._fragmented.pop(datagram, None)
            if listed:
                self._fragmented[datagram] = None
            if len(self._fragmented) > _MAX_FRAGMENTED:
                del self._fragmented[next(iter(self._fragmented))]
        return listed
