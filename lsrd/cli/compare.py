"""`lsrd compare` simulates the same stream and members in each multicast mode,
and prints the modes' tree cost, delay, state, messages and repair time side by
side. It also writes an HTML report, with CSV files and plots.

examples:
  lsrd compare random:40 --modes dense,ssm,cbt
  lsrd compare topohub:Geant2012 --members 3,10 --metric distance
"""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path

from lsrd.cli.arguments import number_between
from lsrd.cli.output import print_table
from lsrd.cli.scenarios import print_notes
from lsrd.cli.sweeps import add_sweep, run_study
from lsrd.core.section import suggest
from lsrd.errors import BadInput
from lsrd.experiments import compare, preparation
from lsrd.experiments.study import Row, Table
from lsrd.topology.model import Topology
from lsrd.topology.names import unique_name
from lsrd.topology.read import read_as_written
from lsrd.trees.mode import mode_choices

MAX_TOPOLOGIES, MAX_RUNS = 30, 100_000


def _sizes(text: str) -> list[int]:
    return sorted(set(map(number_between(1, 4096), text.split(","))))


def _share(text: str) -> float:
    if not text.endswith("%"):
        raise ArgumentTypeError(f'"{text}" is not a share such as 30%')
    return number_between(0.0, 100.0)(text.removesuffix("%")) / 100


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("topologies", nargs="+", metavar="TOPOLOGY", help="a topology, as for `lsrd sim`")
    add("--modes", metavar="M,M", help="the modes to compare (default: all multicast modes)")
    add(
        "--members",
        type=_sizes,
        metavar="N,N",
        help="group sizes (default: a quarter, half and all of the other hosts)",
    )
    add(
        "--seeds",
        type=number_between(1, 10_000),
        default=5,
        metavar="N",
        help="runs for each mode and size (default: 5)",
    )
    add(
        "--rp",
        metavar="ROUTER",
        help="the router that is RP, core or manager, in modes that have one"
        " (default: the edge router with the most links)",
    )
    add(
        "--metric",
        choices=["hops", "distance"],
        default="hops",
        help="what a link costs: 1, or its length (default: hops)",
    )
    add(
        "--edges",
        type=_share,
        default=0.3,
        metavar="N%",
        help="the share of routers that get a host, unless the file has hosts (default: 30%%)",
    )
    add(
        "--out",
        type=Path,
        default=Path("comparison"),
        metavar="DIR",
        help="the folder for the results (default: comparison)",
    )
    add_sweep(parser)


def run(args: Namespace) -> int:
    modes = _modes(args.modes)
    if len(args.topologies) > MAX_TOPOLOGIES:
        raise BadInput(f"{len(args.topologies)} topologies are over the limit of {MAX_TOPOLOGIES}")
    networks: dict[str, Topology] = {}
    sizes, notes = {}, []
    for source in args.topologies:
        written = read_as_written(source)
        print_notes(written.notes)
        network, its_notes = preparation.prepare_for_comparison(written, args.metric)
        if any(link.bandwidth for link in written.links):
            its_notes.append("its links' bandwidths are set aside")
        name = unique_name(network.name, networks)
        networks[name], sizes[name] = network, _sizes_for(network, args, its_notes)
        notes += [f"{name}: {note}" for note in its_notes]
    print_notes(notes)
    if (count := sum(map(len, sizes.values())) * len(modes) * args.seeds) > MAX_RUNS:
        raise BadInput(f"{count:,} runs are over the limit of {MAX_RUNS:,}")
    parameters = {
        "topologies": list(networks),
        "modes": modes,
        "metric": args.metric,
        "rp": args.rp,
    }
    parameters |= {
        "routers with a host, in a file with none": f"{args.edges:.0%}",
        "notes": "; ".join(notes) or None,
    }
    study = compare.study(networks, modes, sizes, args.seeds, args.edges, args.rp, parameters)
    tables, _ = run_study(study, args)
    keys = "topology", "members", "mode"
    print_table(
        [dict(zip(keys, key, strict=True)) | _means(part) for key, part in tables["runs"].by(*keys)]
    )
    print_notes(dict.fromkeys(filter(None, map(_failure_note, tables["runs"].rows))))
    return 0


def _modes(text: str | None) -> list[str]:
    """Return the modes that --modes names, or else all that can carry a multicast group."""
    known = [name for name, choice in mode_choices().items() if choice.mode.range_type]
    chosen = known if text is None else [name.strip() for name in text.split(",")]
    for name in chosen:
        if name not in known:
            raise BadInput(f'--modes: there is no multicast mode "{name}"; {suggest(name, known)}')
    return list(dict.fromkeys(chosen))


def _sizes_for(network: Topology, args: Namespace, notes: list[str]) -> list[int]:
    """Return the group sizes to run on a network, and add any caveats to `notes`."""
    routers = preparation.routers_of(network)
    rp = args.rp and network.name_of(args.rp)
    if rp is not None and rp not in routers:
        hint = suggest(args.rp, routers)[:200]
        raise BadInput(
            f'--rp: the part of {network.name} that is used has no router "{args.rp}"; {hint}'
        )
    most = len(preparation.hosts_of(preparation.with_random_hosts(network, args.edges, 1, rp))) - 1
    if most < 1:
        raise BadInput(f"{network.name} has only one host, and a source needs a member")
    if preparation.hosts_of(network):
        notes.append("it has hosts of its own, so no router gets another")
    if len(routers) > compare.MOST_FOR_ALL_LSPS:
        notes.append("it is large, so LSPs are made on request, and add to messages and times")
    if args.members and args.members[-1] > most:
        notes.append(
            f"it has hosts for a source and {most} members, so larger groups are cut to that"
        )
    wanted = args.members or [most // 4, most // 2, most]
    return sorted({min(max(size, 1), most) for size in wanted})


def _means(table: Table) -> Row:
    return {
        column: round(table.mean(column), 1) if table.values(column) else None
        for column in compare.MEASURES
    }


def _failure_note(row: Row) -> str | None:
    """Return a note if a run left members unserved or did not repair its tree."""
    start = f"{row['topology']}: {row['mode']}"
    if row["served"] < 1:
        return f"{start} left members unserved in some runs, which count in no mean"
    if row["cut_link"] and row["repair_ms"] is None:
        return f"{start} did not repair its tree in some runs, which count in no repair time"
    return None
