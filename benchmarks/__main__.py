"""The command line of `scripts/bench`, which runs the named benchmarks and prints their tables."""

import sys
from argparse import ArgumentParser
from importlib import import_module

from lsrd.cli.output import print_table
from lsrd.errors import Failure

NAMES = (
    *("forwarding", "against", "hops", "reactions", "protection", "sweep", "channels"),
    *("routes", "scale", "trees", "monitoring", "network", "floods", "soak", "links", "decode"),
    *("sim", "repair", "batching"),
)

parser = ArgumentParser(prog="scripts/bench")
parser.add_argument("name", nargs="?", choices=NAMES, default=NAMES[0])
parser.add_argument("words", nargs="*", metavar="WORD", help="as docs/performance.md says")
args = parser.parse_args()
try:
    for table in import_module(f"benchmarks.{args.name}").tables(*args.words):
        print_table(table)
        print(flush=True)
except Failure as failure:
    sys.exit(str(failure))
