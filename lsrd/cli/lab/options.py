"""How a command says which lab it means, and which data plane and routing a new one gets."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from os.path import isfile

from lsrd.lab import registry


def add_lab(parser: ArgumentParser, positional: bool = False) -> None:
    which = "the lab's name or file (default: the only one that is up)"
    parser.add_argument("--lab", metavar="LAB", help=which)
    if positional:
        parser.add_argument("named", nargs="?", metavar="LAB", help="the same")


def chosen_lab(args: Namespace) -> registry.LabRecord:
    name = args.lab or getattr(args, "named", None)
    if name and isfile(name):  # noqa: PTH113 - Path.is_file raises on a name that is too long
        from lsrd.topology.read import read_topology

        name = read_topology(name).name
    return registry.find(name)


def add_dataplane(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--dataplane", choices=["auto", "ebpf", "raw"], help="for every router (default: auto)"
    )


def add_routing(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--routing",
        choices=["static", "ospf"],
        help="for every router; ospf needs FRR (default: as the file says, or static)",
    )


def add_ipv6(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--ipv6",
        action=BooleanOptionalAction,
        help="derive IPv6 too (default: for up to 64 nodes, or if the file has an IPv6 subnet)",
    )


def config_defaults(args: Namespace) -> dict[str, str]:
    return {"dataplane": args.dataplane} if args.dataplane else {}
