"""`lsrd show` asks the router of this network namespace for its status, its
config or one of its tables, and prints the answer.

examples:
  lsrd show status
  lsrd show trees --group 232.1.0.0/16
  lsrd show config
  lsrd lab exec r1 lsrd show trees --json
"""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network
from typing import Any

from lsrd.cli.block_yaml import yaml_lines
from lsrd.cli.output import print_fields, print_json, print_table, printable
from lsrd.control.client import ask
from lsrd.control.readable import footnotes, readable_rows
from lsrd.errors import BadInput


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "what",
        metavar="TABLE",
        help="status, config (with all defaults), interfaces, neighbors, nexthops, groups (joined"
        " by hosts), trees (forwarding entries), reservations, batching, readiness or drops;"
        " or a protocol's table, such as ldp, bindings, mldp, cbt, bift, bier-joins,"
        " protection, linkstate, pim-joins, pim-sources, asserts, upstream, manager, bft, mft,"
        " pit, lsg, lib, pft, erb or erm",
    )
    parser.add_argument(
        "--group",
        type=_groups,
        help="print only the rows of this group, or of the groups in this prefix",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: Namespace) -> int:
    only = {"group": str(args.group)} if args.group else {}
    result = ask("show", what=args.what, text=not args.json, **only)
    if args.group:  # the daemon filters only `trees`, and an older one nothing
        result = _rows_in(args.group, args.what, result)
    if args.json:
        print_json(result)
    else:
        print_router_table(args.what, result)
    return 0


def print_router_table(what: str, result: Any) -> None:
    """Print the result of a `show` command as text, with any footnotes."""
    if what == "status":
        print_fields(result)
    elif what == "config":
        print("\n".join(yaml_lines(result)))
    elif not result:
        print(f"{what}: empty")
    else:
        print_table(readable_rows(what, result))
        for line in footnotes(result):
            print(printable(line))


def _groups(text: str) -> IPv4Network | IPv6Network:
    try:
        groups = ip_network(text.strip(), strict=False)
    except ValueError:
        groups = None
    if not (groups and (groups.is_multicast or str(groups) == "255.255.255.255/32")):
        examples = "232.1.1.1, 232.1.0.0/16 or ff3e::/32"
        raise ArgumentTypeError(f'"{printable(text)}" is not a group or a range such as {examples}')
    return groups


def _rows_in(groups: IPv4Network | IPv6Network, what: str, rows: Any) -> list[dict[str, Any]]:
    if not isinstance(rows, list) or (rows and not any("group" in row for row in rows)):
        raise BadInput(f"--group needs a table with a GROUP column, and {what} has none")
    return [row for row in rows if row.get("group") and ip_address(row["group"]) in groups]
