"""`lsrd listen` joins a multicast group on a host or a router, and counts the
test datagrams that `lsrd send` sends to the group. When it ends, it reports
loss, duplicates, reordering and delay for each sender.

examples:
  lsrd listen 239.1.1.1 -t 10s
  lsrd lab exec h1 lsrd listen 232.1.1.1 --source src
"""

import signal
import sys
import time
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address
from math import inf

from lsrd import traffic
from lsrd.cli.arguments import duration, number_between
from lsrd.cli.output import print_json, print_table, show_status
from lsrd.control.client import is_running
from lsrd.errors import Failure
from lsrd.lab.node_names import resolve

_PROGRESS_INTERVAL = 0.25


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("group", metavar="GROUP", help="an IPv4 or IPv6 multicast group, or 255.255.255.255")
    add(
        "-c",
        "--count",
        type=number_between(1, traffic.MAX_COUNT),
        metavar="N",
        help="stop after N different datagrams, and fail if fewer arrive",
    )
    add("-t", "--time", type=duration, default=inf, help="stop after this long, as in 5s")
    add(
        "-p",
        "--port",
        type=number_between(1, 65535),
        default=traffic.PORT,
        help="the UDP port (default: %(default)s)",
    )
    add("-i", "--interface", help="the interface to join on (default: that of the group's route)")
    filters = parser.add_mutually_exclusive_group()
    for flag, meaning in ("--source", "only this source"), ("--exclude", "all but this source"):
        about = f"receive {meaning}: its address or, inside a lab, its name; may be repeated"
        filters.add_argument(flag, action="append", default=[], metavar="SOURCE", help=about)
    add("--json", action="store_true", help="print the report as JSON")


def run(args: Namespace) -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    include = [resolve(each, args.group) for each in args.source]
    exclude = [resolve(each, args.group) for each in args.exclude]
    listener = traffic.Listener(
        args.group,
        args.port,
        interface=args.interface,
        include=include,
        exclude=exclude,
        on_a_router=is_running(),
    )
    with listener:
        start, count, group = time.time(), args.count or inf, listener.group
        needs_source = traffic.is_source_specific(group) and not args.source
        with suppress(KeyboardInterrupt):
            print(f"listening to {group} port {args.port}", file=sys.stderr)
            if needs_source:
                where = "from --source ADDRESS, or from the router's ssm-map"
                print(f"{group} is source-specific, so it needs a source: {where}", file=sys.stderr)
            _listen(listener, count, args.time)
        end = time.time()
        tally = listener.receive(count)  # drain the socket, or a backlog would look like silence
        if dropped := listener.overflowed:
            print(f"this socket, not the network, dropped {dropped}", file=sys.stderr)
    if tally.received >= count:  # later datagrams were not read, so they cannot be judged
        end = max(stream.last_arrival for stream in tally.streams.values())
    silences = traffic.SilenceReport(tally, start, end, list(map(str, include)))
    if args.json:
        more = {"overflowed": dropped, "needs_source": needs_source}
        print_json({"group": str(group), "port": args.port, **silences.report(), **more})
    else:
        print_table([_row(stream) for stream in tally.streams.values()])
        print(_totals(tally), *silences.notes(), sep="\n")
        if not (tally.received or tally.foreign):
            print(_advice(group, needs_source))
    if args.count and tally.received < args.count:
        raise Failure(f"only {tally.received} of {args.count} datagrams came")
    return 0


def _advice(group: IPv4Address | IPv6Address, needs_source: bool) -> str:
    """Return what to try next, for a listener that received nothing at all."""
    if needs_source:
        return "this group needs a source; give --source ADDRESS, or check the router's ssm-map"
    if traffic.is_link_scoped(group):
        return "no router forwards this group, so the sender must be on this link"
    return f"while the sender runs, `lsrd trace SOURCE {group}` on this host's router says why"


def _listen(listener: traffic.Listener, count: float, seconds: float) -> None:
    """Receive until the count or the time is reached. On a terminal, show running totals."""
    if not sys.stderr.isatty():
        listener.receive(count, seconds)
        return
    heard_at = time.monotonic()
    deadline = heard_at + seconds
    try:
        while listener.tally.received < count and (left := deadline - time.monotonic()) > 0:
            before = listener.tally.received
            tally = listener.receive(count, min(left, _PROGRESS_INTERVAL))
            if tally.received > before:
                heard_at = time.monotonic()
            silence = int(time.monotonic() - heard_at)
            line = _totals(tally) + (f"; silent for {silence} s" if silence else "")
            show_status(line)
    finally:
        show_status("")


def _row(stream: traffic.StreamTally) -> dict[str, object]:
    delays = stream.min_delay, stream.mean_delay, stream.max_delay
    return {
        "source": stream.source,
        "numbers": f"{stream.first}-{stream.last}",
        "received": stream.received,
        "lost": stream.lost,
        "duplicates": stream.duplicates,
        "reordered": stream.reordered,
        "delay min/mean/max": "/".join(f"{delay * 1000:.2f}" for delay in delays) + " ms",
        "longest gap": f"{stream.longest_gap * 1000:.0f} ms",
    }


def _totals(tally: traffic.ListenerTally) -> str:
    text = f"received {tally.received}, lost {tally.lost}, duplicates {tally.duplicates}"
    return text + (f", and {tally.foreign} not from lsrd send" if tally.foreign else "")
