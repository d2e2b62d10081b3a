"""`lsrd send` sends numbered, timestamped UDP datagrams from a host or a router
to a multicast group, so that `lsrd listen` can measure loss and delay. It warns
if no router will forward the stream.

examples:
  lsrd send 239.1.1.1
  lsrd lab exec src lsrd send ff0e::1 --rate 100 --count 500
"""

import fcntl
import os
import signal
import socket
import sys
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address
from struct import Struct

from lsrd import traffic
from lsrd.cli.arguments import number_between
from lsrd.control.client import is_running
from lsrd.errors import Failure

_MOST_LAG, _MOST_LAG_SHARE = 0.5, 0.1
"""A sender warns if it ends behind its schedule by more than both of these: seconds, and a share of
its running time.
"""

_SIOCGIFFLAGS, _IFF_UP, _IFF_RUNNING = 0x8913, 0x1, 0x40
_IFREQ = Struct("16sH22x")  # an interface's name and flags


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "group", metavar="GROUP", help="an IPv4 or IPv6 multicast group, or 255.255.255.255"
    )
    parser.add_argument(
        "-c",
        "--count",
        type=number_between(1, traffic.MAX_COUNT),
        default=traffic.MAX_COUNT,
        metavar="N",
        help="stop after N datagrams (default: run until Ctrl-C)",
    )
    parser.add_argument(
        "-r",
        "--rate",
        type=number_between(0.001, 1e9),
        default=10.0,
        metavar="N",
        help="datagrams a second (default: %(default)g)",
    )
    parser.add_argument(
        "-s",
        "--size",
        type=number_between(traffic.MIN_SIZE, traffic.MAX_SIZE),
        default=traffic.SIZE,
        metavar="BYTES",
        help=f"the size of the UDP payload, at least {traffic.MIN_SIZE} (default: %(default)s)",
    )
    parser.add_argument(
        "--ttl",
        type=number_between(1, 255),
        default=traffic.TTL,
        help="the IP TTL (default: %(default)s)",
    )
    parser.add_argument(
        "-p",
        "--port",
        type=number_between(1, 65535),
        default=traffic.PORT,
        help="the UDP port (default: %(default)s)",
    )
    parser.add_argument(
        "-i", "--interface", help="the interface to send on (default: that of the group's route)"
    )


def run(args: Namespace) -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    interface = args.interface or (_interface_on_a_router(args.group) if is_running() else None)
    sender = traffic.Sender(
        args.group, args.port, size=args.size, ttl=args.ttl, interface=interface
    )
    start = time.monotonic()
    with sender, suppress(KeyboardInterrupt):
        print(f"sending to {sender.group} port {args.port}, {args.rate:g}/s", file=sys.stderr)
        for problem in _forwarding_problems(sender, args.ttl, interface):
            print(f"no router will forward this stream: {problem}", file=sys.stderr)
        sender.send(args.count, args.rate)
    seconds = time.monotonic() - start
    print(f"sent {sender.sent} of {args.size} bytes")
    if sender.sent < args.count < traffic.MAX_COUNT:
        print(f"stopped after {sender.sent} of {args.count} datagrams", file=sys.stderr)
    if seconds - sender.sent / args.rate > max(_MOST_LAG, _MOST_LAG_SHARE * seconds):
        reached = round(sender.sent / seconds, 1)
        print(f"this host sent only {reached:g} a second, not {args.rate:g}", file=sys.stderr)
    return 0


def _interface_on_a_router(group: str) -> str | None:
    """Return an interface that gives a source which can be routed, if the kernel's choice does not.

    A router's core links often have only link-local IPv6 addresses.
    """
    if not traffic.is_link_scoped(traffic.parse_group(group)):
        for name in None, *(name for _, name in socket.if_nameindex()):
            with suppress(Failure), traffic.Sender(group, interface=name) as trial:
                if _can_be_routed(trial.source()):
                    return name
    return None


def _can_be_routed(source: IPv4Address | IPv6Address) -> bool:
    is_link_local = source.version == 6 and source.is_link_local
    return not (source.is_unspecified or source.is_loopback or is_link_local)


def _forwarding_problems(sender: traffic.Sender, ttl: int, interface: str | None) -> Iterator[str]:
    """Yield each reason why no router will forward this sender's stream."""
    if traffic.is_link_scoped(sender.group):
        yield f"{sender.group} stays on its link"
        return
    if ttl == 1:
        yield "its TTL is 1"
    source = sender.source()
    if not _can_be_routed(source):
        yield f"its source is {source}; give the interface an address that can be routed"
    if name := _egress_without_carrier(sender, interface):
        yield f"{name} has no carrier, so the kernel drops what is sent until it has one"


def _egress_without_carrier(sender: traffic.Sender, interface: str | None) -> str | None:
    """Return the interface that the stream leaves by, if that has no carrier."""
    dead = {i: name for i, name in socket.if_nameindex() if _lacks_carrier(sender.socket, name)}
    if not dead:
        return None
    if interface:
        return dead.get(socket.if_nametoindex(interface))
    from pyroute2 import IPRoute, NetlinkError  # it is slow to load, and seldom needed

    with suppress(NetlinkError), IPRoute() as netlink:  # without a route, sending will say so
        (route,) = netlink.route("get", dst=str(sender.group))
        return dead.get(route.get("RTA_OIF"))
    return None


def _lacks_carrier(any_socket: socket.socket, name: str) -> bool:
    with suppress(OSError):  # the interface has just gone
        answer = fcntl.ioctl(any_socket, _SIOCGIFFLAGS, _IFREQ.pack(os.fsencode(name), 0))
        return bool(_IFREQ.unpack(answer)[1] & (_IFF_UP | _IFF_RUNNING) == _IFF_UP)
    return False
