"""Holds what `lsrd sim`, `lsrd view` and `lsrd lab` share: the arguments that choose a topology and
a scenario, and the printing of a scenario's result.
"""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from lsrd.cli.arguments import number_between
from lsrd.cli.output import print_fields, print_json, print_table, printable
from lsrd.cli.show import print_router_table
from lsrd.cli.trace import print_trace
from lsrd.errors import BadInput
from lsrd.topology.metric import METRICS
from lsrd.topology.model import MAX_NODES

_MAX_ROWS = 20
_OVERHEAD = "{bytes} bytes in {packets} packets, after {boot_bytes} in {boot_packets} at the boot"


def add_topology(parser: ArgumentParser, required: bool = True) -> None:
    """Add the arguments that choose the topology.

    `add_events` explains why an optional positional argument does not use nargs="?".
    """
    parser.add_argument(
        "topology",
        metavar="TOPOLOGY" if required else "[TOPOLOGY]",
        help="a .clab.yml, .graphml or .gml file; topohub:NAME; or random:N, for N routers",
    ).required = required
    parser.add_argument(
        "--hosts",
        type=number_between(0, MAX_NODES),
        metavar="N",
        help="attach a host to only N routers (default: to all, unless the file has hosts)",
    )
    parser.add_argument(
        "--metric",
        choices=METRICS,
        help="what a link costs: 1, or its length in km (default: as in the file, or 1)",
    )


def add_scenario(parser: ArgumentParser) -> None:
    """Add the arguments that choose the events, and --json and --csv for their result."""
    add_events(parser)
    parser.add_argument("--json", action="store_true", help="print the whole result as JSON")
    parser.add_argument(
        "--csv", type=Path, metavar="FOLDER", help="also write the result's tables as CSV files"
    )


def add_mode(parser: ArgumentParser) -> None:
    from lsrd.trees.mode import mode_choices  # late, so that other commands load no protocol

    modes = ", ".join(mode_choices())
    parser.add_argument(
        "--mode", metavar="MODE", help=f"the multicast mode of all groups: {modes} (default: dense)"
    )
    parser.add_argument(
        "--rp",
        metavar="ROUTER",
        help="the router that is RP, core or manager, in modes that have one"
        " (default: the edge router with the most links)",
    )


def add_events(parser: ArgumentParser) -> None:
    """Add the arguments that choose the events: a scenario file, or a stream from a seed."""
    add = parser.add_argument
    about = "a YAML file of timed events (default: one stream, between hosts that the seed picks)"
    # With nargs="?", argparse would refuse a scenario that follows an option.
    add("events", type=Path, metavar="[SCENARIO]", help=about).required = False
    add("--scenario", type=Path, metavar="FILE", help="the same as SCENARIO")
    add_mode(parser)
    add(
        "--members",
        type=number_between(0, MAX_NODES),
        metavar="N",
        help="how many hosts join, if there is no scenario (default: 10)",
    )
    add(
        "--name-sources",
        action="store_true",
        help="in a source-specific mode, let a join without a source ask for its group's senders",
    )
    add("--ipv6", action="store_true", help="use the group ff0e::1 wherever the events name none")
    add(
        "--seed",
        type=number_between(0, 2**64),
        default=1,
        metavar="N",
        help="the seed of all random choices (default: 1)",
    )


def chosen_scenario(args: Namespace) -> Path | None:
    """Return the scenario file, which may be given as an argument or by --scenario."""
    if args.events and args.scenario and args.events != args.scenario:
        raise BadInput(f"give one scenario, not both {args.events} and {args.scenario}")
    scenario: Path | None = args.events or args.scenario
    return scenario


def setup_options(args: Namespace) -> dict[str, Any]:
    """Return the options that shape a run, as keyword arguments for `simulate` and the like."""
    names = "seed", "mode", "rp", "metric", "members", "hosts", "ipv6", "name_sources"
    return {name: getattr(args, name) for name in names}


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"note: {printable(note)}", file=sys.stderr)


def print_result(result: dict[str, Any], as_json: bool) -> None:
    """Print a scenario's result: the tables that it asked for, streams, members and totals."""
    from lsrd.trees.mode import formatted_rows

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
        elif dump["table"] == "status":
            print_fields(dump["rows"])
        else:
            print_router_table(dump["table"], list(formatted_rows(dump["table"], dump["rows"])))
        print()
    outages = [
        {"host": row["host"], "group": row["group"], **outage}
        for row in result["members"]
        for outage in row.get("outages", ())  # a lab of an older release reports none
    ]
    for rows in filter(None, [result["streams"], result["members"], outages]):
        shown = [key for key in rows[0] if _is_worth_a_column(key, rows)]
        print_table([{key: row[key] for key in shown} for row in rows[:_MAX_ROWS]])
        print(f"and {len(rows) - _MAX_ROWS} more, in --json\n" * (len(rows) > _MAX_ROWS))
    mode, rp, control = map(result.get, ("mode", "rp", "control"))
    overhead = _OVERHEAD.format_map(control) if control else "not counted; add --overhead"
    totals = {
        "network": f"{result['topology']}, {result['routers']} routers",
        "mode": f"{mode}, centred on {rp}" if rp else mode,
        "delivered": f"{result['delivered']} of {result['expected']}",
        "duplicates": result["duplicates"],
        "delay": [f"{name} {ms:g} ms" for name, ms in (result["delay_ms"] or {}).items()],
        "table rows": [f"{name} {size['total']}" for name, size in result["tables"].items()],
        "entries": [f"{name} {size['total']}" for name, size in result.get("state", {}).items()],
        "messages": [f"{name} {count}" for name, count in (result["messages"] or {}).items()],
        **({"overhead": overhead} if control or result["messages"] else {}),  # a lab has neither
        "drops": [f"{name} {count}" for name, count in result["drops"].items()],
    }
    print_fields(totals)


def _is_worth_a_column(key: str, rows: list[dict[str, Any]]) -> bool:
    values = [row[key] for row in rows]
    if key in ("outages", "joined", "left") or (key == "source" and "delivered" in rows[0]):
        return False
    if key in ("port", "mode", "rp"):
        return len(set(values)) > 1
    return any(values) if key == "missed_while_joining" else any(v is not None for v in values)
