"""`lsrd debug` prints each control message of one protocol as the router of
this network namespace sends or receives it, until Ctrl-C.

examples:
  lsrd debug igmp
  lsrd debug all --json
"""

import json
import sys
from argparse import ArgumentParser, Namespace
from datetime import datetime

from lsrd.control.client import follow


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "protocol",
        metavar="PROTOCOL",
        help="a mode's name, all, or a service such as neighbors, igmp, blac, ldp or ping",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object a line")


def run(args: Namespace) -> int:
    for line in follow("debug", protocol=args.protocol):
        if line is None:
            print(f"following {args.protocol}; Ctrl-C ends it", file=sys.stderr, flush=True)
            continue
        if missed := line.pop("missed", 0):
            print(f"missed {missed} messages by reading too slowly", file=sys.stderr)
        if args.json:
            print(json.dumps(line), flush=True)
        else:
            time = datetime.fromtimestamp(line["time"]).time().isoformat("milliseconds")
            print(time, f"{line['direction']:3}", line["interface"], line["message"], flush=True)
    return 0
