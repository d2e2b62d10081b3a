"""`lsrd reproduce` repeats the evaluation of one of the papers that lsrd
implements, in simulation, and reports which of the paper's claims hold. It also
writes an HTML report, with CSV files and plots.

examples:
  lsrd reproduce blac --quick --out results/blac
"""

from argparse import ArgumentParser, Namespace
from importlib import import_module
from pathlib import Path

from lsrd.cli.output import print_table
from lsrd.cli.sweeps import add_sweep, run_study
from lsrd.experiments.papers import NAMES


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "name", choices=NAMES, metavar="NAME", help=f"the paper: {', '.join(NAMES)}"
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the folder for the results"
    )
    parser.add_argument("--quick", action="store_true", help="use small networks and few seeds")
    add_sweep(parser)


def run(args: Namespace) -> int:
    """Run the study and return 0. A claim that does not hold is a result, and not a failure."""
    paper = import_module(f"lsrd.experiments.papers.{args.name.replace('-', '_')}")
    _, verdicts = run_study(paper.study(args.quick), args)
    print_table([{key: each[key] for key in ("holds", "measured", "claim")} for each in verdicts])
    return 0
