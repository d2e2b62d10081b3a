"""Defines the options that several `lsrd lab` commands share: which running lab a command means,
and which data plane, unicast routing and IP versions a new lab gets.
"""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from os.path import isfile

from lsrd.lab import registry


def add_lab(parser: ArgumentParser, positional: bool = False) -> None:
    which = "the lab's name or topology file (default: the only lab that is up)"
    parser.add_argument("--lab", metavar="LAB", help=which)
    if positional:
        parser.add_argument("named", nargs="?", metavar="LAB", help="the same as --lab")


def chosen_lab(args: Namespace) -> registry.LabRecord:
    """Return the running lab that the arguments name, by its name or by its topology file."""
    name = args.lab or getattr(args, "named", None)
    if name and isfile(name):  # noqa: PTH113 - Path.is_file raises on a name that is too long
        from lsrd.topology.read import read_topology

        name = read_topology(name).name
    return registry.find(name)


def add_dataplane(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--dataplane",
        choices=["auto", "ebpf", "raw"],
        help="how every router forwards: in the kernel (ebpf) or in Python (raw); by default, ebpf"
        " where it is available",
    )
    add_batching(parser)


def add_batching(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--batching",
        action="store_true",
        help="forward packets in batches, which is faster; a capture shows a batch as one frame",
    )


def add_routing(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--routing",
        choices=["static", "ospf"],
        help="where unicast routes come from; ospf needs FRR (default: as in the file, or static)",
    )
    add_bfd(parser)


def add_bfd(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--bfd",
        action="store_true",
        help="run FRR's bfdd under OSPF, which then finds a silent failure within 250ms",
    )


def add_delays(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--delays",
        action="store_true",
        help="give the links the delays that they have in `lsrd sim`: those of a graph's lengths,"
        " and 1ms where none is known",
    )


def add_ipv6(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--ipv6",
        action=BooleanOptionalAction,
        help="give the nodes IPv6 addresses and routes too"
        " (default: for up to 64 nodes, or if the file has an IPv6 subnet)",
    )


def config_defaults(args: Namespace) -> dict[str, object]:
    """Return the config keys that the options set for every router."""
    given = {"dataplane": args.dataplane, "batching": args.batching}
    return {key: value for key, value in given.items() if value}
