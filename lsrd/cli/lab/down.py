"""`lsrd lab down` ends every process in a lab, and removes the lab with its
configs and logs. It also clears away a lab that has crashed.

examples:
  lsrd lab down
  lsrd lab down --all
"""

from argparse import ArgumentParser, Namespace

from lsrd.cli.lab.options import add_lab, chosen_lab
from lsrd.lab import registry


def configure(parser: ArgumentParser) -> None:
    add_lab(parser, positional=True)
    parser.add_argument("--all", action="store_true", help="remove every lab of this user")


def run(args: Namespace) -> int:
    records = registry.records()
    if not records:
        print("no lab is up")
    for record in records if args.all or not records else [chosen_lab(args)]:
        record.take_down()
        print(f"{record.name} is down")
    return 0
