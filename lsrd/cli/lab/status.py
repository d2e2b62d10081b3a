"""`lsrd lab status` lists the nodes of a running lab and the links that are
down or impaired, and says whether the routers are ready and where their logs
are.

examples:
  lsrd lab status
"""

from argparse import ArgumentParser, Namespace
from typing import Any

from lsrd.cli.lab.options import add_lab, chosen_lab
from lsrd.cli.output import print_fields, print_json, print_table, printable


def configure(parser: ArgumentParser) -> None:
    add_lab(parser, positional=True)
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: Namespace) -> int:
    print_status(chosen_lab(args).connect().call("status"), args.json)
    return 0


def print_status(status: dict[str, Any], as_json: bool) -> None:
    """Print a lab's nodes, its readiness, where its files are, and its warnings."""
    if as_json:
        print_json(status)
        return
    print_table(status["nodes"])
    print()
    if impaired := [row for link in status["links"] for row in link.get("impairments", ())]:
        print_table([row | {"drops": _counts(row["drops"])} for row in impaired])
        print()
    down = [" - ".join(link["ends"]) for link in status["links"] if not link["up"]]
    broker, warnings = status.get("mqtt"), status.get("warnings", [])  # older labs lack these
    state = "ready, with warnings" if warnings else "ready"
    if status["not_ready"]:
        state = f"not ready: {status['not_ready']}"
    print_fields(
        {"lab": f"{status['name']}, {state}"}
        | ({"links down": down} if down else {})
        | {"configs": status["configs"], "logs": status["logs"]}
        | ({"FRR's files": status["frr"]} if status["frr"] else {})
        | ({"MQTT broker": f"{broker['url']}, in the node {broker['node']}"} if broker else {})
    )
    for warning in warnings:
        print(f"warning: {printable(warning)}")


def _counts(drops: dict[str, int]) -> str | None:
    return ", ".join(f"{cause} {count:,}" for cause, count in drops.items()) or None
