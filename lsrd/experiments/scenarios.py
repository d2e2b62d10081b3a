"""Defines the experiment behind `lsrd compare --scenario`, `--fail` and `--groups`.

It plays one scenario in each mode, as `lsrd sim` does. It may play it again for each link or router
that can fail, and for each number of groups. It measures outages, state and control traffic.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from typing import Any, NamedTuple

from lsrd.config.document import Document
from lsrd.experiments.failures import SingleFailure, single_failures
from lsrd.experiments.forking import CAN_FORK, in_a_fork
from lsrd.experiments.preparation import with_random_hosts
from lsrd.experiments.study import Plot, Row, Run, Study, Table, Tables
from lsrd.experiments.timers import UPKEEP
from lsrd.scenario import tidy
from lsrd.scenario.events import parse_event
from lsrd.scenario.modes import mode_named
from lsrd.scenario.player import Result, with_options
from lsrd.scenario.script import Scenario
from lsrd.scenario.setup import set_up_run
from lsrd.sim.simulation import Simulation
from lsrd.topology.model import Topology

FAILURES_PER_BOOT = 32
"""The most failures that one worker plays on copies of one booted network."""

_TABLES = "runs", "members", "outages", "control", "drops"
_BY_GROUPS = {
    "multicast_total": ("state", "Multicast entries, all routers"),
    "multicast_core": ("state-core", "Multicast entries, core routers"),
    "multicast_largest": ("state-largest", "Multicast entries, fullest router"),
    "control_bytes": ("overhead", "Control traffic, bytes"),
    "signalling_bytes": ("signalling", "Signalling, bytes"),
}

_METHOD = """
Each run plays the scenario in one mode, as lsrd sim does. The seed picks the sources and members of
a workload, which are the same for every mode. In a source-specific mode, a join that names no
source asks for its group's senders. A run has at most one of the sweep's failures, which is never
repaired.

A member's outage is the time for which the source's datagrams did not reach it, summed over the
run, and is good to one datagram's interval. The CDF has one sample for each member in each run,
also if it lost nothing. Members that had no working path from the source are left out. A curve
ends below 1 by the share of members whose stream was not back by the end.

State is the forwarding entries at the end, without those of unicast LSPs. BIER's table is one entry
at each router. Control traffic is every control packet from time 0 on, at its size on the wire,
once for each hop. It leaves out the routers' boot, with LDP's sessions and BIER's link state.
Signalling is that traffic without Hellos, IGMP and the like.
"""


class SweepPoint(NamedTuple):
    """One point of a sweep: a topology and a scenario, played in each mode and with each seed."""

    columns: Row
    """The topology's name, and whichever of `groups` and `members` the sweep has set."""
    network: Topology
    scenario: Document


@dataclass(frozen=True, slots=True)
class SweepOptions:
    """What all runs of a sweep have in common."""

    share: float | None
    """The share of routers that get a host. With None, all do."""
    rp: str | None
    metric: str | None
    """The metric by which the topologies' costs have been set, for the record."""
    failing: tuple[str, ...]
    """What fails in turn: each `link`, each `router`, both or nothing."""
    silent: bool
    fail_at: float | None
    """With None, a failure comes after a third of the scenario."""


def usual_scenario(groups: int, members: int, has_failures: bool) -> Document:
    """Return the scenario for a sweep that names none. `members` is the mean size of a group."""
    rate = 200 if has_failures else 2
    workload = {
        "groups": groups,
        "members": groups * members,
        "popularity": "uniform",
        "rate": rate,
    }
    return Document("the scenario", {"duration": "6s", "workload": workload}, {})


def set_up(
    point: SweepPoint, options: SweepOptions, mode: str, seed: int
) -> tuple[Topology, Scenario]:
    """Return what `Simulation` takes, or raise `BadInput` if the scenario does not fit."""
    network, rp = point.network, options.rp and point.network.name_of(options.rp)
    if options.share is not None:
        network = with_random_hosts(network, options.share, seed, rp)
    kind = mode_named(mode).range_type
    return set_up_run(
        network,
        point.scenario,
        seed=seed,
        mode=mode,
        members=None,
        hosts=None,
        rp=rp if kind and kind.centre_keys() else None,
        name_sources=True,
    )


def play_each(
    point: SweepPoint,
    options: SweepOptions,
    failures: list[SingleFailure],
    mode: str,
    seed: int,
    **_: object,
) -> dict[str, list[Row]]:
    """Play the scenario once with each failure, or once as it is if there is none."""

    def boot() -> Simulation:
        return Simulation(*set_up(point, options, mode, seed), seed, overhead=True)

    def play(simulation: Simulation, failure: SingleFailure | None) -> dict[str, list[Row]]:
        if failure:
            simulation.script = _with_failure(simulation.script, failure, options.fail_at)
        result = with_options(simulation.play(), seed=seed, metric=options.metric)
        return _tables_of(result, {"failed": failure.name} if failure else {})

    if not failures:
        return play(boot(), None)
    booted = boot() if CAN_FORK else None
    parts = [in_a_fork(partial(play, booted, f)) if booted else play(boot(), f) for f in failures]
    return {name: [row for part in parts for row in part[name]] for name in parts[0]}


def _with_failure(script: Scenario, failure: SingleFailure, at: float | None) -> Scenario:
    when = {"at": script.duration / 3 if at is None else at}
    added = (parse_event(event).model_copy(update=when) for event in failure.events)
    written = script.written_events
    return replace(script, events=[*written, *added, *script.events[len(written) :]])


def _tables_of(result: Result, columns: Row) -> dict[str, list[Row]]:
    """Return the tables of `lsrd sim --csv`, with the measures that this experiment adds."""
    tables = tidy.tidy_tables(result)
    signalling = (row["bytes"] for row in tables["control"] if row["kind"] not in UPKEEP)
    tables["runs"][0]["signalling_bytes"] = sum(signalling)
    for row, member in zip(tables["members"], result["members"], strict=True):
        outages = member["outages"]
        row["outage_ms"] = round(sum((each["duration_ms"] for each in outages), 0.0), 3)
        for key in "reachable", "restored":
            row[key] = all(each[key] for each in outages)
    chosen = {name: tables[name] for name in _TABLES}
    chosen["notes"] = [{"note": note} for note in result["notes"]]
    return {
        name: [columns | {k: v for k, v in row.items() if k not in tidy.RUN} for row in rows]
        for name, rows in chosen.items()
    }


def study(
    points: list[SweepPoint], modes: list[str], seeds: int, options: SweepOptions, parameters: Row
) -> Study:
    """Return the comparison, which has each point in each mode, with each seed and each failure."""
    runs = [
        Run(
            play_each,
            point.columns | {"mode": mode, "seed": seed} | columns,
            {"point": point, "options": options, "failures": failures},
            size=len(failures) or 1,
        )
        for point in points
        for columns, failures in _batches(point.network, options)
        for mode in modes
        for seed in range(1, seeds + 1)
    ]
    first = [*points[0].columns, "mode", "seed", *("failure", "failed") * bool(options.failing)]
    headings = {name: [*first, *tidy.COLUMNS[name].split()] for name in _TABLES}
    headings["notes"] = [*first, "note"]
    plots = list(_plots(points, options))
    return Study("The modes compared", _METHOD, parameters, runs, plots, headings=headings)


def _batches(network: Topology, options: SweepOptions) -> Iterator[tuple[Row, list[SingleFailure]]]:
    if not options.failing:
        yield {}, []
    for kind in options.failing:
        failures = single_failures(network, kind, options.silent)
        count = ceil(len(failures) / FAILURES_PER_BOOT)
        for number in range(count):
            start, end = (len(failures) * each // count for each in (number, number + 1))
            yield {"failure": kind}, failures[start:end]


def _plots(points: list[SweepPoint], options: SweepOptions) -> Iterator[Plot]:
    def title(*keys: str) -> str:
        """Return a panel's title, with the columns that differ among the points."""
        varied = [key for key in keys if len({point.columns.get(key) for point in points}) > 1]
        failure = ["silent " * options.silent + "{failure} failures"] * bool(options.failing)
        return ", ".join(["{topology}", *(f"{key}: {{{key}}}" for key in varied), *failure])

    if options.failing or "groups" not in points[0].columns:
        axes = ("outage_ms", "Outage, ms"), ("restored", "Cumulative share of members")
        lines, where = ("{mode}", title("groups", "members")), {"reachable": True}
        yield Plot("outage-cdf", "", "members", *axes, *lines, where, cumulative=True)
    if "groups" in points[0].columns:
        for column, (name, label) in _BY_GROUPS.items():
            axes = ("groups", "Groups"), (column, label)
            yield Plot(name, "", "runs", *axes, "{mode}", title("members"), log=True, log_y=True)


def summary(tables: Tables) -> list[Row]:
    """Return a row for each point and mode: with its outages, its state and traffic, or both."""
    first = tables["runs"].rows[0]
    keys = [key for key in ("topology", "groups", "members", "failure", "mode") if key in first]
    members, rows = dict(tables["members"].by(*keys)), []
    for key, runs in tables["runs"].by(*keys):
        row = dict(zip(keys, key, strict=True))
        if "failure" in first or "groups" not in first:
            row |= _outages(members.get(key, Table([])).where(reachable=True))
            row["duplicates"] = sum(runs.values("duplicates"))
        if "failure" not in first:
            row |= {column: round(runs.mean(column)) for column in _BY_GROUPS}
        rows.append(row)
    return rows


def _outages(members: Table) -> Mapping[str, Any]:
    """Count the members that were hit, and give the outages of those whose stream came back."""
    ended = sorted(filter(None, members.where(restored=True).values("outage_ms")))
    return {
        "samples": len(members.rows),
        "hit": sum(map(bool, members.values("outages"))),
        "not_restored": len(members.where(restored=False).rows),
        **{
            column: ended[ceil(share * len(ended)) - 1] if ended else None
            for column, share in (("median_ms", 0.5), ("p95_ms", 0.95), ("longest_ms", 1))
        },
    }


def common_notes(tables: Tables) -> Iterator[str]:
    """Yield the notes that every run of a mode on a topology has. `notes.csv` has them all."""
    runs = dict(tables["runs"].by("topology", "mode"))
    for (topology, mode, note), part in tables["notes"].by("topology", "mode", "note"):
        if len(part.rows) >= len(runs[topology, mode].rows):
            yield note
