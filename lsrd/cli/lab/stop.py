"""`lsrd lab stop` stops the lsrd daemon in routers of a running lab, until
`lsrd lab start`. Their links and unicast routes stay as they are. To end the
whole lab, use `lsrd lab down`.

examples:
  lsrd lab stop r2
  lsrd lab stop r2 r5 --kill
"""

from argparse import ArgumentParser, Namespace

from lsrd.cli.lab.options import add_lab, chosen_lab
from lsrd.cli.output import printable


def configure(parser: ArgumentParser) -> None:
    add_lab(parser)
    parser.add_argument("nodes", nargs="+", metavar="NODE", help="an lsrd router")
    parser.add_argument(
        "--kill", action="store_true", help="use SIGKILL, as in a crash: no neighbour is told"
    )


def run(args: Namespace) -> int:
    for line in chosen_lab(args).connect().call("stop", nodes=args.nodes, kill=args.kill):
        print(printable(line))
    return 0
