"""`lsrd sim` simulates a topology in virtual time, plays a scenario of joins,
streams and failures on it, and reports what each member received. Without a
scenario, one host sends a short stream to some of the others.

examples:
  lsrd sim random:40 --mode ssm --members 5
  lsrd sim containerlab/mesh.clab.yml containerlab/mesh-faults.yml
"""

import json
from argparse import ArgumentParser, Namespace
from pathlib import Path

from lsrd.cli.output import output_file, printable
from lsrd.cli.scenarios import (
    add_scenario,
    add_topology,
    chosen_scenario,
    print_result,
    setup_options,
)
from lsrd.core.gc_tuning import tune_for_a_simulation


def configure(parser: ArgumentParser) -> None:
    add_topology(parser)
    add_scenario(parser)
    parser.add_argument(
        "-w", "--capture", type=Path, metavar="FILE", help="write every link's frames as pcapng"
    )
    parser.add_argument(
        "--trace",
        action="store_true",
        help="list each label operation and message first; with --json, as one object a line",
    )


def run(args: Namespace) -> int:
    from lsrd.sim import simulate
    from lsrd.sim.trace import TraceLine, format_line

    def trace(line: TraceLine) -> None:
        print(json.dumps(line) if args.json else printable(format_line(line)))

    tune_for_a_simulation()
    tracer = trace if args.trace else None
    with output_file(args.capture) as capture:
        result = simulate(
            args.topology,
            chosen_scenario(args),
            capture=capture,
            trace=tracer,
            **setup_options(args),
        )
    if args.trace and args.json:
        trace({"event": "result"} | result)
    else:
        print_result(result, args.json)
    return 0
