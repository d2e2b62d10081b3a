"""`lsrd compare` simulates the same stream and members in each multicast mode,
and prints the modes' tree cost, delay, state, messages and repair time side by
side. With --scenario, --fail or --groups it plays a scenario in each mode, and
compares outages, state and control traffic. It also writes an HTML report, with
CSV files and plots.

examples:
  lsrd compare random:40 --modes dense,ssm,cbt
  lsrd compare topohub:Geant2012 --members 3,10 --metric distance
  lsrd compare topohub:Abilene --fail links,routers
  lsrd compare topohub:Abilene --groups 1,10,100
"""

import json
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

from lsrd.cli.arguments import duration, number_between
from lsrd.cli.output import print_table
from lsrd.cli.scenarios import print_notes
from lsrd.cli.sweeps import add_sweep, run_study
from lsrd.config.plain_data import to_plain_data
from lsrd.core.section import suggest
from lsrd.errors import BadInput
from lsrd.experiments import compare, preparation, scenarios
from lsrd.experiments.failures import single_failures
from lsrd.experiments.study import Row, Table
from lsrd.scenario.events import JoinEvent
from lsrd.scenario.script import read_scenario
from lsrd.scenario.setup import DEFAULT_MEMBERS
from lsrd.scenario.workload import MAX_STREAMS, MEMBERS_PER_GROUP
from lsrd.topology.metric import METRICS, with_metric
from lsrd.topology.model import Topology
from lsrd.topology.names import unique_name
from lsrd.topology.read import read_as_written
from lsrd.trees.mode import mode_choices

MAX_TOPOLOGIES, MAX_RUNS, MAX_MEMBER_ROWS = 30, 100_000, 1_000_000
SEEDS, EDGES, METRIC = 5, 0.3, "hops"


def _sizes(text: str) -> list[int]:
    return sorted(set(map(number_between(1, 4096), text.split(","))))


def _group_counts(text: str) -> list[int]:
    return sorted(set(map(number_between(1, MAX_STREAMS), text.split(","))))


def _failing(text: str) -> tuple[str, ...]:
    words = {word.strip() for word in text.split(",")}
    if not words <= {"links", "routers"}:
        raise ArgumentTypeError(f'"{text}" is not links, routers or links,routers')
    return tuple(sorted(word.removesuffix("s") for word in words))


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
        help="group sizes (default: a quarter, half and all of the other hosts;"
        f" {DEFAULT_MEMBERS} with --fail; {MEMBERS_PER_GROUP} with --groups)",
    )
    add(
        "--seeds",
        type=number_between(1, 10_000),
        metavar="N",
        help=f"runs for each mode and size (default: {SEEDS}, or 1 with --fail)",
    )
    add(
        "--rp",
        metavar="ROUTER",
        help="the router that is RP, core or manager, in modes that have one"
        " (default: the edge router with the most links)",
    )
    add(
        "--metric",
        choices=METRICS,
        help="what a link costs: 1, or its length (default: hops, or as written with --scenario)",
    )
    add(
        "--edges",
        type=_share,
        metavar="N%",
        help="the share of routers that get a host, unless the file has hosts"
        " (default: 30%%, or all with --scenario)",
    )
    add("--scenario", type=Path, metavar="FILE", help="play this scenario in each mode")
    add(
        "--fail",
        type=_failing,
        default=(),
        metavar="WHAT",
        help="fail each of these in a run of its own: links, routers or links,routers",
    )
    add("--silent", action="store_true", help="with --fail, links keep their carrier")
    add(
        "--fail-at",
        type=duration,
        metavar="TIME",
        help="with --fail, when the failure comes (default: after a third of the scenario)",
    )
    add(
        "--groups",
        type=_group_counts,
        metavar="N,N",
        help="play the scenario's workload with each of these numbers of groups",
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
    _check_options_agree(args)
    args.seeds = args.seeds or (1 if args.fail else SEEDS)
    if not args.scenario:
        args.metric, args.edges = args.metric or METRIC, EDGES if args.edges is None else args.edges
    networks: dict[str, Topology] = {}
    sizes, notes = {}, []
    for source in args.topologies:
        network = read_as_written(source)
        name, its_notes = unique_name(network.name, networks), list[str]()
        if args.scenario:
            network = with_metric(network, args.metric)
        else:
            print_notes(network.notes)
            network, its_notes = preparation.prepare_for_comparison(network, args.metric)
        _check_rp(network, args.rp)
        sizes[name] = [] if args.scenario else _sizes_for(network, args, its_notes)
        networks[name] = network
        notes += [f"{name}: {note}" for note in its_notes]
    print_notes(notes)
    share = "all" if args.edges is None else f"{args.edges:.0%}"
    parameters = {
        "topologies": list(networks),
        "modes": modes,
        "metric": args.metric,
        "rp": args.rp,
        "routers with a host, in a file with none": share,
        "notes": "; ".join(notes) or None,
    }
    experiment = _play_scenario if _has_a_scenario(args) else _measure
    experiment(networks, modes, sizes, parameters, args)
    return 0


def _has_a_scenario(args: Namespace) -> bool:
    return bool(args.scenario or args.fail or args.groups)


def _check_options_agree(args: Namespace) -> None:
    _check_count(len(args.topologies), "topologies", MAX_TOPOLOGIES)
    if not args.fail and (args.silent or args.fail_at is not None):
        raise BadInput("--silent and --fail-at need --fail links, or --fail routers")
    if args.scenario and args.members:
        raise BadInput("a scenario names its own members, so leave out --members")


def _check_rp(network: Topology, rp: str | None) -> None:
    routers = preparation.routers_of(network)
    if rp is not None and network.name_of(rp) not in routers:
        hint = suggest(rp, routers)[:200]
        raise BadInput(
            f'--rp: the part of {network.name} that is used has no router "{rp}"; {hint}'
        )


def _check_count(count: int, what: str, limit: int) -> None:
    if count > limit:
        raise BadInput(f"{count:,} {what} are over the limit of {limit:,}")


def _measure(
    networks: dict[str, Topology],
    modes: list[str],
    sizes: dict[str, list[int]],
    parameters: Row,
    args: Namespace,
) -> None:
    """Measure one stream's tree in each mode, and print the means."""
    _check_count(sum(map(len, sizes.values())) * len(modes) * args.seeds, "runs", MAX_RUNS)
    study = compare.study(networks, modes, sizes, args.seeds, args.edges, args.rp, parameters)
    tables, _ = run_study(study, args)
    keys = "topology", "members", "mode"
    print_table(
        [dict(zip(keys, key, strict=True)) | _means(part) for key, part in tables["runs"].by(*keys)]
    )
    print_notes(dict.fromkeys(filter(None, map(_failure_note, tables["runs"].rows))))


def _play_scenario(
    networks: dict[str, Topology],
    modes: list[str],
    sizes: dict[str, list[int]],
    parameters: Row,
    args: Namespace,
) -> None:
    """Play a scenario in each mode, and print the outages, or the state and control traffic."""
    failing = args.fail, args.silent, args.fail_at
    options = scenarios.SweepOptions(args.edges, args.rp, args.metric, *failing)
    points = list(_points(networks, sizes, args))
    _check_points(points, options, len(modes) * args.seeds, modes[0])
    parameters |= {
        "scenario": json.dumps(to_plain_data(points[0].scenario.data)),
        "groups": args.groups,
        "failures": [f"{'silent ' * args.silent}{kind}s" for kind in args.fail] or None,
        "time of a failure, if not after a third, s": args.fail_at,
    }
    tables, _ = run_study(scenarios.study(points, modes, args.seeds, options, parameters), args)
    print_table(scenarios.summary(tables))
    print_notes(dict.fromkeys(scenarios.common_notes(tables)))


def _points(
    networks: dict[str, Topology], sizes: dict[str, list[int]], args: Namespace
) -> Iterator[scenarios.SweepPoint]:
    written = args.scenario and read_scenario(args.scenario)
    if written and args.groups and not written.workload:
        raise BadInput(f'{args.scenario}: --groups needs a scenario with a "workload"')
    for (name, network), groups in product(networks.items(), args.groups or [None]):
        columns = {"topology": name} | ({"groups": groups} if groups else {})
        if written:
            data = written.document.data
            data = data | {"workload": data["workload"] | {"groups": groups}} if groups else data
            yield scenarios.SweepPoint(columns, network, replace(written.document, data=data))
        for size in sizes[name]:
            scenario = scenarios.usual_scenario(groups or 1, size, bool(args.fail))
            yield scenarios.SweepPoint(columns | {"members": size}, network, scenario)


def _check_points(
    points: list[scenarios.SweepPoint], options: scenarios.SweepOptions, repeats: int, mode: str
) -> None:
    """Refuse a scenario that does not fit its topology, or a sweep that is too large."""
    runs = members = 0
    for point in points:
        _, script = scenarios.set_up(point, options, mode, seed=1)
        if options.fail_at is not None and options.fail_at >= script.duration:
            raise BadInput(f"--fail-at: the scenario ends at {script.duration:g}s")
        counts = {
            kind: len(single_failures(point.network, kind, False)) for kind in options.failing
        }
        if counts and not any(counts.values()):
            raise BadInput(f"--fail: {point.network.name} has nothing of that kind to fail")
        runs += (count := repeats * (sum(counts.values()) or 1))
        members += count * sum(len(e.join) for e in script.events if isinstance(e, JoinEvent))
        _check_count(runs, "runs", MAX_RUNS)
        _check_count(members, "members in all runs", MAX_MEMBER_ROWS)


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
    most = len(preparation.hosts_of(preparation.with_random_hosts(network, args.edges, 1, rp))) - 1
    if most < 1:
        raise BadInput(f"{network.name} has only one host, and a source needs a member")
    if preparation.hosts_of(network):
        notes.append("it has hosts of its own, so no router gets another")
    if len(routers) > compare.MOST_FOR_ALL_LSPS and not _has_a_scenario(args):
        notes.append("it is large, so LSPs are made on request, and add to messages and times")
    if args.members and args.members[-1] > most:
        notes.append(
            f"it has hosts for a source and {most} members, so larger groups are cut to that"
        )
    usual = [most // 4, most // 2, most]
    if _has_a_scenario(args):
        usual = [MEMBERS_PER_GROUP if args.groups else DEFAULT_MEMBERS]
    wanted = args.members or usual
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
