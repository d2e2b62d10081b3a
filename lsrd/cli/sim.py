"""`lsrd sim` simulates a topology in virtual time, plays a scenario of joins,
streams and failures on it, and reports what each member received. Without a
scenario, one host sends a short stream to some of the others. Control overhead
in bytes is counted only with --overhead, since that slows a run.

examples:
  lsrd sim random:40 --mode ssm --members 5
  lsrd sim containerlab/mesh.clab.yml containerlab/mesh-faults.yml
  lsrd sim topohub:Geant2012 containerlab/workload.yml --sample 1s --csv results
"""

import json
from argparse import ArgumentParser, Namespace
from contextlib import nullcontext
from pathlib import Path

from lsrd.cli.arguments import duration
from lsrd.cli.output import output_file, printable, showing_progress
from lsrd.cli.scenarios import (
    add_scenario,
    add_topology,
    chosen_scenario,
    print_result,
    setup_options,
)
from lsrd.core.gc_tuning import tune_for_a_simulation
from lsrd.errors import BadInput


def configure(parser: ArgumentParser) -> None:
    add_topology(parser)
    add_scenario(parser)
    parser.add_argument(
        "--overhead",
        action="store_true",
        help="count the bytes of control messages (JSON's `control`), as --sample and --csv do",
    )
    parser.add_argument(
        "--sample",
        type=duration,
        metavar="TIME",
        help="take time series of state, control messages and link load, at this interval",
    )
    parser.add_argument(
        "-w", "--capture", type=Path, metavar="FILE", help="write every link's frames as pcapng"
    )
    parser.add_argument(
        "--trace",
        action="store_true",
        help="list each label operation and message first; with --json, as one object a line",
    )


def run(args: Namespace) -> int:
    from lsrd.scenario.tidy import make_folder, write_tables
    from lsrd.sim import simulate
    from lsrd.sim.progress import Progress
    from lsrd.sim.trace import TraceLine, format_line

    def trace(line: TraceLine) -> None:
        print(json.dumps(line) if args.json else printable(format_line(line)))

    if args.sample is not None and not (args.json or args.csv):
        raise BadInput("--sample needs --json or --csv, since only those hold time series")
    if args.csv:
        make_folder(args.csv)
    tune_for_a_simulation()
    tracer = trace if args.trace else None
    progress = Progress()
    shown = nullcontext() if args.trace else showing_progress(lambda: progress.describe())
    with output_file(args.capture) as capture, shown:
        result = simulate(
            args.topology,
            chosen_scenario(args),
            capture=capture,
            trace=tracer,
            progress=progress,
            overhead=args.overhead or bool(args.csv),
            sample=args.sample,
            is_last_run=True,
            **setup_options(args),
        )
    if args.csv:
        write_tables(result, args.csv)
    if args.trace and args.json:
        trace({"event": "result"} | result)
    else:
        print_result(result, args.json)
    return 0
