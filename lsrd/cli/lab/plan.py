"""`lsrd lab plan` prints the addresses, link costs and delays, routes and router
configs that `lsrd lab up` would derive from a topology. It builds nothing.

examples:
  lsrd lab plan containerlab/line.clab.yml
"""

import json
from argparse import ArgumentParser, Namespace

from lsrd.cli.lab.options import add_dataplane, add_ipv6, add_routing, config_defaults
from lsrd.cli.output import print_json, print_table, printable
from lsrd.cli.scenarios import add_mode, add_topology, print_notes
from lsrd.lab.plan_report import plan_report
from lsrd.scenario.setup import topology_in_mode
from lsrd.topology.ipv6 import with_lab_ipv6
from lsrd.topology.metric import with_metric
from lsrd.topology.ospf import with_routing
from lsrd.topology.plan import Plan
from lsrd.topology.read import read_topology


def configure(parser: ArgumentParser) -> None:
    add_topology(parser)
    add_mode(parser)
    add_dataplane(parser)
    add_routing(parser)
    add_ipv6(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")


def derive_plan(args: Namespace) -> Plan:
    """Read the topology, apply the options that `plan` and `up` share, and return its plan."""
    topology = with_routing(read_topology(args.topology, args.hosts), args.routing, args.bfd)
    topology.check_size_for("a lab")
    topology = with_lab_ipv6(with_metric(topology, args.metric), args.ipv6)
    return Plan(topology_in_mode(topology, args.mode, args.rp))


def run(args: Namespace) -> int:
    plan = plan_report(derive_plan(args), config_defaults(args))
    print_notes(plan["notes"])
    if args.json:
        print_json(plan)
        return 0
    for node in plan["nodes"]:
        print(printable(" ".join([f"== {node['name']}: {node['role']}", *node["loopbacks"]])))
        print_table(node["interfaces"])
        print_table(node["routes"])
        if node["config"]:
            print(f"config: {json.dumps(node['config'])}")
        for daemon, text in node["frr"].items():
            print(f"{daemon}.conf:", *map(printable, text.splitlines()), sep="\n  ")
        for path, value in node["sysctls"].items():
            print(printable(f"sysctl {path}={value}"))
        for line in node["commands"]:
            print(printable(f"only with --run-exec: {line}"))
        print()
    return 0
