"""`lsrd events` prints the events of the router in this network namespace as
they happen, such as a new neighbour, a label assignment or a join. It runs
until Ctrl-C, or until the daemon ends.

examples:
  lsrd events
  lsrd lab exec r1 lsrd events --json
"""

import json
import sys
from argparse import ArgumentParser, Namespace
from datetime import datetime

from lsrd.cli.output import printable
from lsrd.control.client import follow
from lsrd.errors import Failure


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object a line")


def run(args: Namespace) -> int:
    events = follow("events")
    if not (greeting := next(events, None)):
        raise Failure("the daemon closed the connection without an answer")
    print(f"{greeting['text']}; Ctrl-C ends it", file=sys.stderr, flush=True)
    for event in events:
        if missed := event.pop("missed", 0):
            print(f"missed {missed} events by reading too slowly", file=sys.stderr)
        if args.json:
            print(json.dumps(event), flush=True)
        else:
            time = datetime.fromtimestamp(event["time"]).time().isoformat("milliseconds")
            text = f"warning: {event['text']}" if event["warning"] else event["text"]
            print(time, printable(f"{event['topic']:9} {text}"), flush=True)
    print("the daemon has ended", file=sys.stderr)
    return 0
