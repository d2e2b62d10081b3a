"""The arguments and the output that `lsrd sim` and `lsrd lab` have in common."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from lsrd.cli.arguments import number_between
from lsrd.cli.output import print_fields, print_json, print_table, printable
from lsrd.cli.show import print_router_table
from lsrd.cli.trace import print_trace

_MAX_ROWS = 20


def add_topology(parser: ArgumentParser, **more: Any) -> None:
    parser.add_argument(
        "topology",
        metavar="FILE",
        help="a .clab.yml, .graphml or .gml file; topohub:NAME; or random:ROUTERS",
        **more,
    )
    parser.add_argument(
        "--hosts",
        type=number_between(0, 4096),
        metavar="N",
        help="give a host to only so many routers (default: to all, unless the file has its own)",
    )


def add_scenario(parser: ArgumentParser) -> None:
    add_events(parser)
    parser.add_argument("--json", action="store_true", help="print the whole result as JSON")


def add_events(parser: ArgumentParser) -> None:
    from lsrd.trees.mode import installed_modes  # other lab commands load no protocol

    parser.add_argument(
        "--scenario", type=Path, metavar="FILE", help="the events (default: a stream from the seed)"
    )
    parser.add_argument(
        "--mode", metavar="M", help=f"one of {', '.join(installed_modes())} (default: dense)"
    )
    parser.add_argument(
        "--members",
        type=number_between(0, 4096),
        metavar="N",
        help="without a scenario (default: 10)",
    )
    parser.add_argument(
        "--ipv6", action="store_true", help="use ff0e::1 wherever the events name no group"
    )
    parser.add_argument(
        "--seed", type=number_between(0, 2**64), default=1, metavar="N", help="(default: 1)"
    )


def setup_options(args: Namespace) -> dict[str, Any]:
    """What `cast` takes besides a topology and a scenario."""
    return {name: getattr(args, name) for name in ("seed", "mode", "members", "hosts", "ipv6")}


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"note: {printable(note)}", file=sys.stderr)


def print_result(result: dict[str, Any], as_json: bool) -> None:
    print_notes(result["notes"])
    if as_json:
        print_json(result)
        return
    for dump in result["dumps"]:
        print(printable(f"{dump['router']} at {dump['at']:g}s: {dump['table']}"))
        if dump["rows"] is None:
            print("its daemon is not running")
        elif dump["table"] == "trace":
            print_trace(dump["rows"])
        else:
            print_router_table(dump["table"], dump["rows"])
        print()
    for rows in filter(None, [result["streams"], result["members"]]):
        known = [key for key in rows[0] if any(row[key] is not None for row in rows)]
        if not any(row.get("missed_while_joining") for row in rows):
            known = [key for key in known if key != "missed_while_joining"]
        print_table([{key: row[key] for key in known} for row in rows[:_MAX_ROWS]])
        print(f"and {len(rows) - _MAX_ROWS} more, in --json\n" * (len(rows) > _MAX_ROWS))
    totals = {
        "network": f"{result['topology']}, {result['routers']} routers",
        "delivered": f"{result['delivered']} of {result['expected']}",
        "duplicates": result["duplicates"],
        "delay": [f"{name} {ms:g} ms" for name, ms in (result["delay_ms"] or {}).items()],
        "table rows": [f"{name} {size['total']}" for name, size in result["tables"].items()],
        "messages": [f"{name} {count}" for name, count in (result["messages"] or {}).items()],
        "drops": [f"{name} {count}" for name, count in result["drops"].items()],
    }
    print_fields(totals)
