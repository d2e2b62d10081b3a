"""`lsrd check` validates a router's config, a topology or a scenario, and runs
nothing. It reports each mistake with its file and line.

examples:
  lsrd check r1.yml
  lsrd check containerlab/mesh.clab.yml --json
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from lsrd.cli.output import print_json, printable
from lsrd.cli.scenarios import print_notes
from lsrd.config.document import Document, read_document
from lsrd.config.error_list import ErrorList
from lsrd.config.reader import check_overlay, settings_from
from lsrd.errors import BadInput
from lsrd.scenario.script import read_scenario
from lsrd.topology.model import NodeKind
from lsrd.topology.plan import Plan
from lsrd.topology.read import names_a_topology, read_topology

_SCENARIO_KEYS = {"events", "duration", "network", "routers", "config", "workload"}
_REQUIRED_KEYS = {"router-id", "interfaces"}


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the file; its keys decide which kind it is")
    parser.add_argument(
        "--overlay",
        action="store_true",
        help="FILE is a partial config, which a topology names in a node's lsrd.config label",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: Namespace) -> int:
    found = _overlay(read_document(Path(args.file))) if args.overlay else _check(args.file)
    print_notes(found.get("notes", ()))
    if args.json:
        print_json(found)
    else:
        counts = ", ".join(f"{key} {n}" for key, n in found.items() if isinstance(n, int))
        print(printable(f"{args.file}: a valid {found['kind']}: {counts}"))
    return 0


def _check(source: str) -> dict[str, Any]:
    """Work out which kind of file this is, validate it, and return a summary of it."""
    if names_a_topology(source):
        return _topology(source)
    document = read_document(Path(source))
    if document.data is None:
        raise BadInput(f"{source}:1: the file is empty")
    keys = set(document.data) if isinstance(document.data, dict) else set()
    if "topology" in keys:
        return _topology(source)
    if keys & _SCENARIO_KEYS and not keys & _REQUIRED_KEYS:
        scenario = read_scenario(document)
        found = {"kind": "scenario", "events": len(scenario.events), "duration": scenario.duration}
        if workload := scenario.workload:
            found |= {"groups": workload.groups, "members": workload.population}
        return found
    if keys and not keys & _REQUIRED_KEYS:
        note = f"{source}: `lsrd run` would also need router-id and interfaces"
        return _overlay(document) | {"notes": [note]}
    try:
        settings = settings_from(document)
    except BadInput as error:
        if not _is_a_valid_overlay(document):
            raise
        hint = "it is valid as an overlay for lsrd.config, which `lsrd check --overlay` checks"
        raise BadInput(f"{error}\n{source}: {hint}") from None
    return {
        "kind": "config",
        "router_id": str(settings.router_id),
        "interfaces": len(settings.interfaces),
    }


def _overlay(document: Document) -> dict[str, Any]:
    check_overlay(document)
    return {"kind": "overlay", "keys": len(document.data or ())}


def _is_a_valid_overlay(document: Document) -> bool:
    try:
        check_overlay(document)
    except BadInput:
        return False
    return True


def _topology(source: str) -> dict[str, Any]:
    plan, mistakes = Plan(read_topology(source)), ErrorList()
    for router in plan.nodes_of(NodeKind.LSR):
        with mistakes.collecting():
            settings_from(plan.config(router))
    mistakes.raise_any()
    topology = plan.topology
    return {
        "kind": "topology",
        "name": topology.name,
        **topology.declared._asdict(),
        "notes": plan.notes,
    }
