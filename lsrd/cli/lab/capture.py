"""`lsrd lab capture` captures the frames on the links of a running lab. It
prints a line for each frame, writes a pcapng file, or feeds Wireshark.

As in tcpdump, a filter needs one `mpls and` for each label that it looks under.
A dense-mode stream has two labels between routers.

examples:
  lsrd lab capture r1 r2 -w r1-r2.pcapng
  lsrd lab capture h1 -f igmp
  lsrd lab capture r4 -f 'mpls and mpls and src host src' -c 10
"""

import signal
import sys
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from datetime import datetime
from itertools import islice
from math import inf
from pathlib import Path
from subprocess import PIPE, Popen
from typing import BinaryIO, cast

from lsrd.captures.writer import PcapngWriter
from lsrd.cli.arguments import duration, number_between
from lsrd.cli.lab.options import add_lab, chosen_lab
from lsrd.cli.output import output_file, printable
from lsrd.cli.wireshark import dissector
from lsrd.errors import BadInput, Failure
from lsrd.lab.capture import CapturedFrame, Tap, TapSockets, compile_filter
from lsrd.lab.files import LabFiles
from lsrd.lab.node_names import read_node_names
from lsrd.lab.registry import LabRecord

_FILTER_HINT = "a filter goes after -f, in quotes"


def configure(parser: ArgumentParser) -> None:
    add_lab(parser)
    add = parser.add_argument
    add(
        "ends",
        nargs="*",
        metavar="NODE",
        help="two nodes for the link between them, one for all of its links, none for every link",
    )
    add(
        "-f",
        "--filter",
        metavar="EXPRESSION",
        help="keep only the frames that match this tcpdump filter; `host` also takes a node's name",
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument("-w", "--write", metavar="FILE", help="write pcapng to FILE; - for stdout")
    where.add_argument("--wireshark", action="store_true", help="show the frames live in Wireshark")
    add("-c", "--count", type=number_between(1, 2**32), metavar="N", help="stop after N frames")
    add("-t", "--time", type=duration, default=inf, help="stop after this long, as in 5s")


def run(args: Namespace) -> int:
    if len(args.ends) > 2:
        raise BadInput(f"name a link by its two nodes; {_FILTER_HINT}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    lab = chosen_lab(args)
    args.program = args.filter and compile_filter(
        args.filter, read_node_names(LabFiles(lab.directory).nodes)
    )
    try:
        with closing(lab.connect()) as supervisor:
            chosen = [Tap(*each) for each in supervisor.call("taps", ends=[args.ends])]
    except BadInput as error:
        raise error if args.filter else BadInput(f"{error} ({_FILTER_HINT})") from None
    if args.wireshark:
        _show_in_wireshark(args, lab, chosen)
    elif args.write == "-":
        _capture(args, lab, chosen, sys.stdout.buffer)
    else:
        with output_file(args.write and Path(args.write)) as file:
            _capture(args, lab, chosen, file)
    return 0


def _show_in_wireshark(args: Namespace, lab: LabRecord, chosen: list[Tap]) -> None:
    """Start Wireshark, and pipe the capture into it.

    Wireshark starts before this process enters the lab's namespaces, which cannot reach the
    display. It has a session of its own, so that Ctrl-C ends only the capture.
    """
    words = ["wireshark", "-X", f"lua_script:{dissector()}", "-k", "-i", "-"]
    try:
        window = Popen(words, stdin=PIPE, bufsize=0, start_new_session=True)
    except FileNotFoundError:
        raise Failure("wireshark is not on PATH; install it, or keep a file with -w") from None
    try:
        with cast(BinaryIO, window.stdin) as pipe:
            _capture(args, lab, chosen, pipe, lambda: window.poll() is not None)
    except BrokenPipeError:
        window.wait()
    if window.returncode:
        raise Failure(
            f"wireshark ended with status {window.returncode}; if it has no display here, "
            "pipe `lsrd lab capture -w -` into `wireshark -k -i -` where it has one"
        )


def _capture(
    args: Namespace,
    lab: LabRecord,
    chosen: list[Tap],
    file: BinaryIO | None,
    has_closed: Callable[[], bool] = lambda: False,
) -> None:
    """Write frames to `file`, or print them if it is None, until a limit or the lab's end.

    `has_closed` tells whether the program that reads the file has gone, which also ends it.
    """
    from lsrd.lab.nsenter import LabClient

    client, count = LabClient(lab), 0
    with closing(TapSockets(chosen, client.inside, args.program)) as taps:
        keep = _writer(file, taps.links) if file else _printer()
        frames = _frames(taps, args.time, lambda: client.supervisor.is_readable() or has_closed())
        with suppress(KeyboardInterrupt):
            print(printable(f"capturing {', '.join(taps.links)}"), file=sys.stderr, flush=True)
            for frame in islice(frames, args.count):
                keep(frame)
                count += 1
        print(f"{count} frames; {taps.dropped()} came too fast to keep", file=sys.stderr)
        if args.filter and not count and "mpls" not in args.filter:
            print("a filter needs `mpls and` for each label that it looks under", file=sys.stderr)


def _frames(
    taps: TapSockets, seconds: float, is_over: Callable[[], bool]
) -> Iterator[CapturedFrame]:
    deadline = time.monotonic() + seconds
    while (left := deadline - time.monotonic()) > 0 and not is_over():
        taps.wait(min(left, 0.1))
        yield from taps.read()


def _writer(file: BinaryIO, links: list[str]) -> Callable[[CapturedFrame], None]:
    writer = PcapngWriter(file, links)
    file.flush()

    def write(frame: CapturedFrame) -> None:
        writer.write(frame.link, frame.time, frame.data)
        file.flush()

    return write


def _printer() -> Callable[[CapturedFrame], None]:
    from lsrd.router.wire.describe import describe

    def show(frame: CapturedFrame) -> None:
        when = datetime.fromtimestamp(frame.time).time().isoformat("milliseconds")
        line = f"{when} {frame.sender} > {frame.receiver}: {describe(frame.data).summary}"
        print(printable(line), flush=True)

    return show
