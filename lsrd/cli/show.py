"""`lsrd show` asks the router of this network namespace for its status or for
one of its tables, and prints the answer.

examples:
  lsrd show status
  lsrd lab exec r1 lsrd show trees --json
"""

from argparse import ArgumentParser, Namespace
from typing import Any

from lsrd.cli.output import print_fields, print_json, print_table, printable
from lsrd.control.client import ask
from lsrd.control.readable import footnotes, readable_rows


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "what",
        metavar="TABLE",
        help="status, interfaces, neighbors, nexthops, groups (joined by hosts), trees (forwarding"
        " entries), reservations, readiness or drops;"
        " or a protocol's table, such as ldp, bindings, mldp, cbt,"
        " manager, bft, mft, pit, lsg, lib, pft, erb or erm",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: Namespace) -> int:
    result = ask("show", what=args.what, text=not args.json)
    if args.json:
        print_json(result)
    else:
        print_router_table(args.what, result)
    return 0


def print_router_table(what: str, result: Any) -> None:
    """Print the result of a `show` command as text, with any footnotes."""
    if what == "status":
        print_fields(result)
    elif not result:
        print(f"{what}: empty")
    else:
        print_table(readable_rows(what, result))
        for line in footnotes(result):
            print(printable(line))
