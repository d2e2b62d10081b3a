"""`lsrd lab link` takes the link between two nodes of a running lab down, or
brings it up again. The lab's routes follow the change.

examples:
  lsrd lab link r1 r2 down
  lsrd lab link r1:eth1 r2 up
"""

from argparse import ArgumentParser, Namespace

from lsrd.cli.lab.options import add_lab, chosen_lab


def configure(parser: ArgumentParser) -> None:
    add_lab(parser)
    parser.add_argument(
        "one", metavar="A", help="a node, or NODE:INTERFACE to pick one of parallel links"
    )
    parser.add_argument("other", metavar="B", help="the node at the other end")
    parser.add_argument("state", choices=["down", "up"], help="the link's new state")


def run(args: Namespace) -> int:
    chosen_lab(args).connect().call("link", one=args.one, other=args.other, up=args.state == "up")
    return 0
