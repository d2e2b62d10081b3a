"""`lsrd lab link`"""

from argparse import ArgumentParser, Namespace

from lsrd.cli.lab.options import add_lab, chosen_lab


def configure(parser: ArgumentParser) -> None:
    add_lab(parser)
    parser.add_argument("one", metavar="A", help="a node, or NODE:INTERFACE among parallel links")
    parser.add_argument("other", metavar="B")
    parser.add_argument("state", choices=["down", "up"])


def run(args: Namespace) -> int:
    chosen_lab(args).connect().call("link", one=args.one, other=args.other, up=args.state == "up")
    return 0
