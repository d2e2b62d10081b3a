"""`lsrd lab start` starts the lsrd daemon in routers of a running lab where it
has been stopped or has crashed. Each daemon reads its config file afresh. The
command returns when the daemons answer; `lsrd lab status` says when the routers
have converged.

examples:
  lsrd lab start r2
"""

from argparse import ArgumentParser, Namespace

from lsrd.cli.lab.options import add_lab, chosen_lab
from lsrd.cli.output import printable


def configure(parser: ArgumentParser) -> None:
    add_lab(parser)
    parser.add_argument("nodes", nargs="+", metavar="NODE", help="an lsrd router")


def run(args: Namespace) -> int:
    for line in chosen_lab(args).connect().call("start", nodes=args.nodes):
        print(printable(line))
    return 0
