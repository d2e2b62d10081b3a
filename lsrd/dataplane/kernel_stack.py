"""Passes IP packets from the Python forwarder to the Linux kernel for ordinary routing.

These are unicast packets whose last label was popped at the end of an LSP, and ICMP errors.
"""

import errno
import socket
from contextlib import suppress

from lsrd.dataplane import filters
from lsrd.forwarding import icmp, ipv4, ipv6

_IP_MTU = 14


class KernelStack:
    """Sends packets by a raw IP socket.

    The kernel treats them as this router's own. So this class lowers the TTL, fragments, and sends
    the ICMP errors that a forwarded packet would cause.
    """

    def __init__(self) -> None:
        kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
        self._socket = socket.socket(socket.AF_INET, kind, socket.IPPROTO_RAW)
        # While these are open, the kernel answers no PIM Register with "protocol unreachable".
        self._pim: list[socket.socket] = []
        for family in socket.AF_INET, socket.AF_INET6:
            with suppress(OSError):  # a kernel without IPv6
                self._pim.append(socket.socket(family, kind, ipv4.PIM))
                filters.attach(self._pim[-1], filters.nothing())

    def route(self, packet: bytes) -> None:
        with suppress(OSError):  # no route: the kernel counts that
            if packet[0] >> 4 == 6:
                _send_icmpv6(packet)
            elif packet[8] > 1:
                self._forward(ipv4.with_ttl(packet, packet[8] - 1))
            elif _look_up(packet)[0] == _destination(packet):  # it is for this router
                self._send(packet)
            else:
                self._send(icmp.time_exceeded(packet))

    def close(self) -> None:
        for each in self._socket, *self._pim:
            each.close()

    def _forward(self, packet: bytes) -> None:
        try:
            self._send(packet)
        except OSError as error:
            if error.errno != errno.EMSGSIZE:
                raise
            _, mtu = _look_up(packet)
            pieces = ipv4.fragments(packet, mtu)
            for piece in pieces:
                self._send(piece)
            if not pieces:
                self._send(icmp.too_big(packet, mtu))

    def _send(self, packet: bytes | None) -> None:
        if packet:
            self._socket.sendto(packet, (_destination(packet), 0))


def _send_icmpv6(packet: bytes) -> None:
    """Send an ICMPv6 error. Those are rare, so each opens a socket of its own.

    No other IPv6 comes here, since no LSP ends in IPv6 unicast.
    """
    with socket.socket(socket.AF_INET6, socket.SOCK_RAW | socket.SOCK_NONBLOCK, ipv6.ICMP) as raw:
        if any(packet[8:24]):
            raw.bind((socket.inet_ntop(socket.AF_INET6, packet[8:24]), 0))
        raw.sendto(packet[ipv6.HEADER :], (socket.inet_ntop(socket.AF_INET6, packet[24:40]), 0))


def _destination(packet: bytes) -> str:
    return socket.inet_ntoa(packet[16:20])


def _look_up(packet: bytes) -> tuple[str, int]:
    """Return the source address and the MTU of the kernel's route for a packet. Nothing is sent."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.connect((_destination(packet), 9))
        return probe.getsockname()[0], probe.getsockopt(socket.IPPROTO_IP, _IP_MTU)
