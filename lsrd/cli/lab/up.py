"""`lsrd lab up`"""

import os
import signal
import sys
from argparse import ArgumentParser, Namespace

from lsrd.cli.lab.options import add_dataplane, add_ipv6, add_routing, config_defaults
from lsrd.cli.lab.status import print_status
from lsrd.cli.scenarios import add_topology, print_notes
from lsrd.errors import Failure


def configure(parser: ArgumentParser) -> None:
    add_topology(parser)
    add_dataplane(parser)
    add_routing(parser)
    add_ipv6(parser)
    parser.add_argument("--name", help="(default: the topology's)")
    parser.add_argument(
        "--mqtt", action="store_true", help="start Mosquitto in the lab, and publish events to it"
    )
    parser.add_argument(
        "--run-exec",
        action="store_true",
        help="also run the file's other `exec` lines: on this machine, with your rights",
    )
    parser.add_argument(
        "--foreground",
        action="store_true",
        help="stay until the lab is down, and take it down when interrupted, as in a container",
    )
    parser.add_argument("--json", action="store_true", help="print the status as JSON")


def run(args: Namespace) -> int:
    from lsrd.lab.registry import LabRecord
    from lsrd.lab.supervisor import bring_up
    from lsrd.topology.ipv6 import with_lab_ipv6
    from lsrd.topology.ospf import with_routing
    from lsrd.topology.plan import Plan
    from lsrd.topology.read import read_topology

    topology = with_routing(read_topology(args.topology, args.hosts), args.routing)
    plan = Plan(with_lab_ipv6(topology, args.ipv6))
    print_notes(plan.notes)
    fate = "will be run" if args.run_exec else "not run without --run-exec"
    print_notes(f"{n.name}: {fate}: {line}" for n in plan.nodes.values() for line in n.commands)
    record = LabRecord.named(args.name or plan.topology.name)
    if args.foreground:
        for number in signal.SIGTERM, signal.SIGHUP:
            signal.signal(number, signal.default_int_handler)
    status = bring_up(plan, record, config_defaults(args), args.run_exec, args.mqtt)
    try:
        print_status(status, args.json)
        if args.foreground:
            sys.stdout.flush()
            _, ending = os.wait()  # for the lab's keeper
            if ending:
                raise Failure(
                    f'the lab "{record.name}" has crashed; `lsrd lab down` clears it away'
                )
    except KeyboardInterrupt:
        record.take_down()
    return 0
