"""`lsrd demo` builds a network of six routers, sends a multicast stream of real
UDP through it, and explains what happened. Where network namespaces are
forbidden, it uses the simulator. It exits 0 only if every member received every
datagram once.

examples:
  lsrd demo
  lsrd demo -w demo.pcapng
"""

import signal
from argparse import ArgumentParser, Namespace
from pathlib import Path

from lsrd.captures.writer import PcapngWriter
from lsrd.cli.output import output_file, print_table
from lsrd.errors import Failure


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-w", "--capture", type=Path, metavar="FILE", help="write every link's frames as pcapng"
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--dataplane",
        choices=["auto", "ebpf", "raw"],
        default="auto",
        help="how the routers forward: in the kernel (ebpf) or in Python (raw)",
    )
    where.add_argument("--virtual", action="store_true", help="simulate, with no real packets")


def run(args: Namespace) -> int:
    from lsrd.lab.preflight import lab_problem

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    why_not = "you asked for it" if args.virtual else lab_problem()
    if why_not and args.dataplane != "auto":
        raise Failure(why_not)

    from lsrd.demo import backend
    from lsrd.demo.walkthrough import PICTURE, TOPOLOGY, Walkthrough

    if why_not:
        started = backend.in_virtual_time(TOPOLOGY, why_not)
    else:
        started = backend.in_namespaces(TOPOLOGY, args.dataplane)
    with output_file(args.capture) as file:
        print(PICTURE, end="\n\n", flush=True)
        with started as ready:
            print(ready.description, end="\n\n", flush=True)
            demo = Walkthrough(ready)
        if file:
            writer = PcapngWriter(file)
            for frame in demo.frames:
                writer.write(frame.link, frame.time, frame.data)
    for title, text in demo.steps():
        print(f"{title:10} {text}")
    print()
    counts = [
        (member.host, len(demo.due(member)), member.tally.received, member.duplicates)
        for member in demo.members
    ]
    counts.append(("idle", 0, demo.reaching("idle"), 0))
    columns = "host", "due", "received", "duplicates"
    print_table([dict(zip(columns, row, strict=True)) for row in counts])
    if any(received != due or duplicates for _, due, received, duplicates in counts):
        raise Failure("not every member got every datagram exactly once")
    kept = f" The frames are in {args.capture}." if args.capture else ""
    print(f"\nEvery member got every datagram once.{kept}")
    return 0
