"""`lsrd node` is the entry point of a container in a containerlab topology. It
configures its network namespace as one node of the topology, with that node's
addresses and routes. It then starts the node's daemons, and runs until SIGTERM.

examples:
  lsrd node
  lsrd node mesh.clab.yml r1
"""

import logging
import os
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from lsrd.cli.lab.options import add_batching, add_bfd, add_ipv6
from lsrd.cli.scenarios import print_notes
from lsrd.errors import BadInput, Failure
from lsrd.lab.node_names import CONTAINER_DIRECTORY

_NODE_NAME = "CLAB_LABEL_CLAB_NODE_NAME"


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "topology",
        nargs="?",
        default=Path(os.environ.get("CLAB_LABEL_CLAB_TOPO_FILE", "")).name,
        metavar="FILE",
        help="a .clab.yml file (default: the one being deployed, in the current folder)",
    )
    parser.add_argument(
        "node",
        nargs="?",
        default=os.environ.get(_NODE_NAME),
        metavar="NODE",
        help="the node to set up (default: the one that containerlab made this container for)",
    )
    parser.add_argument(
        "--dir",
        type=Path,
        default=CONTAINER_DIRECTORY,
        metavar="DIR",
        help="the folder for the node's configs (default: %(default)s)",
    )
    add_ipv6(parser)
    add_bfd(parser)
    add_batching(parser)


def run(args: Namespace) -> int:
    if sys.platform != "linux":
        raise Failure("a node is one of Linux's network namespaces; run it in a container")
    if not args.topology or not args.node:
        raise BadInput(
            "outside containerlab, give FILE and NODE;"
            " or hold a whole lab with `lsrd lab up FILE --foreground`"
        )
    from lsrd.lab.container.node import Container
    from lsrd.lab.container.setup import SetupReader

    logging.basicConfig(
        format="%(asctime)s.%(msecs)03d %(levelname)-7s %(message)s", datefmt="%F %T"
    )
    logging.getLogger("lsrd").setLevel(logging.INFO)
    source = SetupReader(Path(args.topology), args.node, args.ipv6, args.bfd, args.batching)
    Container(source, args.dir, _NODE_NAME in os.environ, print_notes).run()
    return 0
