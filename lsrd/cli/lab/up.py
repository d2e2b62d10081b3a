"""`lsrd lab up` builds a topology as network namespaces, starts a daemon in
each router, and returns when the routers are ready. The lab stays up until
`lsrd lab down`.

examples:
  lsrd lab up containerlab/mesh.clab.yml
  lsrd lab up random:12 --mode cbt --name trial
"""

import os
import signal
import sys
from argparse import ArgumentParser, Namespace

from lsrd.cli.lab import plan as plan_command
from lsrd.cli.lab.options import add_delays, config_defaults
from lsrd.cli.lab.status import print_status
from lsrd.cli.scenarios import print_notes
from lsrd.errors import Failure
from lsrd.lab.registry import LabRecord
from lsrd.lab.supervisor import bring_up


def configure(parser: ArgumentParser) -> None:
    plan_command.configure(parser)
    add_delays(parser)
    parser.add_argument("--name", help="the lab's name (default: the topology's name)")
    parser.add_argument(
        "--mqtt",
        action="store_true",
        help="start an MQTT broker (Mosquitto) for the routers' events",
    )
    parser.add_argument(
        "--run-exec",
        action="store_true",
        help="run the commands in the file's `exec` lines, on this machine and with your rights",
    )
    parser.add_argument(
        "--foreground",
        action="store_true",
        help="stay until the lab is down, and take it down when interrupted, as in a container",
    )


def run(args: Namespace) -> int:

    plan = plan_command.derive_plan(args)
    print_notes(plan.notes)
    fate = "will be run" if args.run_exec else "not run without --run-exec"
    print_notes(f"{n.name}: {fate}: {line}" for n in plan.nodes.values() for line in n.commands)
    record = LabRecord.named(args.name or plan.topology.name)
    if args.foreground:
        for number in signal.SIGTERM, signal.SIGHUP:
            signal.signal(number, signal.default_int_handler)
    status = bring_up(plan, record, config_defaults(args), args.run_exec, args.mqtt, args.delays)
    try:
        print_status(status, args.json)
        if args.foreground:
            sys.stdout.flush()
            _, ending = os.wait()  # the only child is the lab's supervisor
            if ending:
                raise Failure(
                    f'the lab "{record.name}" has crashed; `lsrd lab down` clears it away'
                )
    except KeyboardInterrupt:
        record.take_down()
    return 0
