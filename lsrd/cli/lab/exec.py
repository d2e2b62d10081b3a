"""`lsrd lab exec` runs a command, or a shell, in the network namespace of one
node of a running lab.

examples:
  lsrd lab exec r1 lsrd show trees
  lsrd lab exec h1 -- ip route
"""

import os
from argparse import REMAINDER, ArgumentParser, Namespace

from lsrd.cli.lab.options import add_lab, chosen_lab


def configure(parser: ArgumentParser) -> None:
    add_lab(parser)
    parser.add_argument("node", metavar="NODE", help="the node's name")
    parser.add_argument(
        "words",
        nargs=REMAINDER,
        metavar="COMMAND",
        help="the command and its arguments (default: a shell)",
    )


def run(args: Namespace) -> int:
    from lsrd.lab.nsenter import LabClient

    words = args.words[1:] if args.words[:1] == ["--"] else args.words
    LabClient(chosen_lab(args)).exec_in(args.node, words or [os.environ.get("SHELL", "/bin/sh")])
