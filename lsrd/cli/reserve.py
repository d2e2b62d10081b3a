"""`lsrd reserve` reserves bandwidth for a multicast tree on one outgoing
interface of the router in this network namespace. Reserving again changes the
rate. A reservation lasts until the daemon stops, or until a reload of a config
that names the same tree and interface.

examples:
  lsrd reserve 239.1.1.1 eth2 4Mbit/s
  lsrd reserve 239.1.1.1 eth2 --release
"""

from argparse import ArgumentParser, Namespace

from lsrd.control.client import ask
from lsrd.errors import BadInput
from lsrd.lab.node_names import resolve


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("group", metavar="GROUP", help="the tree's multicast group")
    add("interface", metavar="INTERFACE", help="the outgoing interface; it must have a capacity")
    add("rate", metavar="RATE", nargs="?", help="as in 4Mbit/s, counting whole frames")
    add(
        "--source",
        metavar="SOURCE",
        help="only for this source: its address or, inside a lab, its name (default: any source)",
    )
    add("--release", action="store_true", help="end the reservation")


def run(args: Namespace) -> int:
    if args.release == (args.rate is not None):
        raise BadInput("lsrd reserve: give either a rate, as in 4Mbit/s, or --release")
    source = args.source and str(resolve(args.source, args.group))
    branch = {"group": args.group, "source": source, "interface": args.interface}
    print(ask("reserve", rate=args.rate, **branch))
    return 0
