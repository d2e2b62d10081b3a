"""`lsrd stop` stops the router daemon of this network namespace. It returns
when the daemon has released its labels and cleaned up.

examples:
  sudo lsrd stop
  sudo lsrd stop --keep-forwarding
"""

from argparse import ArgumentParser, Namespace

from lsrd.control.client import follow


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--keep-forwarding",
        action="store_true",
        help="tell no neighbour, and leave the kernel forwarding for the next daemon to adopt",
    )


def run(args: Namespace) -> int:
    for _ in follow("stop", keep_forwarding=args.keep_forwarding):  # ends when the daemon exits
        pass
    return 0
