"""Reads and checks a scenario: a network's conditions, its configs and a list of timed events.

A scenario comes from a YAML file or a mapping. The simulator and the lab play the same scenarios.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import inf
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from lsrd.config.document import Document, read_document
from lsrd.config.error_list import ErrorList
from lsrd.config.plain_data import to_plain_data
from lsrd.config.reader import merge_configs, settings_from, validate
from lsrd.core.section import Duration, Section, suggest
from lsrd.errors import BadInput
from lsrd.router.router import FIXED_AT_START
from lsrd.scenario.events import (
    Jitter,
    JoinEvent,
    LeaveEvent,
    Loss,
    ReloadEvent,
    ScenarioEvent,
    ShowEvent,
    StreamEvent,
    parse_event,
)
from lsrd.scenario.lookup import require_node
from lsrd.scenario.network import CONVERGENCE, DELAY, GROUP
from lsrd.scenario.overlays import ConfigData, with_configs
from lsrd.scenario.tables import table_names
from lsrd.scenario.workload import Workload
from lsrd.topology.model import NodeKind, Topology
from lsrd.topology.plan import Plan
from lsrd.topology.quantities import parse_bandwidth

VERSION = 1
MAX_DATAGRAMS = 10_000_000
MAX_STREAM_DAYS = 7
"""The longest stream, for a scenario without a duration, whose end a stream's count sets."""
AFTER_THE_LAST_EVENT = 5.0

_TIMES = "at", "duration", "delay", "jitter", "convergence"
_WORKLOAD_TIMES = "stay", "pause", "start"


def _check_version(version: object) -> object:
    if not isinstance(version, int):
        raise ValueError(f"expected a whole number, such as {VERSION}")
    if version != VERSION:
        raise ValueError(f"this lsrd reads scenarios of version {VERSION}; a newer one may read it")
    return version


def _parse_bandwidth(text: object) -> float:
    if (bandwidth := parse_bandwidth(str(text))) < 1:
        raise ValueError(f"{text} is too slow; the least is 1bit/s")
    return bandwidth


_NULL_IS_EMPTY = BeforeValidator(lambda value: {} if value is None else value)


class Conditions(Section):
    """The scenario's `network` section: the defaults of its links, and how fast routes converge."""

    delay: Duration = DELAY
    jitter: Jitter = 0.0
    bandwidth: Annotated[float, PlainValidator(_parse_bandwidth)] | None = None
    loss: Loss = 0.0
    convergence: Duration = CONVERGENCE


class _File(Section):
    version: Annotated[int, BeforeValidator(_check_version)] = VERSION
    duration: Duration | None = None
    network: Conditions = Field(default_factory=Conditions)
    config: Annotated[dict[str, Any], _NULL_IS_EMPTY] = Field(default_factory=dict)
    routers: Annotated[dict[str, dict[str, Any]], _NULL_IS_EMPTY] = Field(default_factory=dict)
    workload: Workload | None = None
    events: list[Annotated[ScenarioEvent, PlainValidator(parse_event)]]

    @model_validator(mode="before")
    @classmethod
    def _needs_no_events_with_a_workload(cls, data: object) -> object:
        has_workload = isinstance(data, dict) and data.get("workload") is not None
        return {"events": []} | _as_mapping(data) if has_workload else data


@dataclass(frozen=True, slots=True)
class Scenario:
    """A checked scenario. `document` is its source, which gives errors their line numbers."""

    document: Document
    duration: float
    network: Conditions
    config: ConfigData
    """Config keys for every router. A router's own file overrides them."""
    routers: Mapping[str, ConfigData]
    """Config keys for single routers. They override the router's own file."""
    events: list[ScenarioEvent]
    """The events in the order that they were written, which need not be the order of time."""
    notes: tuple[str, ...] = ()
    """Warnings about parts that will have no effect. `applied_to` adds them to the topology's."""
    workload: Workload | None = None
    drawn: int = 0
    """How many of the last events were drawn for the workload, by `with_workload_drawn`."""
    is_generated: bool = False
    """Whether the seed chose the events from the topology, so that their names need no check."""

    @property
    def has_ipv6(self) -> bool:
        groups = [getattr(event, "group", GROUP) for event in self.events]
        groups += [self.workload.first_group] if self.workload else []
        return any(group.version == 6 for group in groups)

    @property
    def written_events(self) -> list[ScenarioEvent]:
        return self.events[: len(self.events) - self.drawn]

    def where(self, number: int, *keys: str) -> tuple[str | int, ...]:
        """Return the place of an event in the file."""
        is_written = number < len(self.events) - self.drawn
        return ("events", number, *keys) if is_written else ("workload",)

    def applied_to(self, topology: Topology) -> Topology:
        """Check the scenario against a topology, and return that with the scenario's configs."""
        if self.has_ipv6:
            topology = replace(topology, dual_stack=True)
        if not self.is_generated:
            self._check_against(Plan(topology))
        topology = replace(topology, notes=(*topology.notes, *self.notes))
        return with_configs(topology, self.config, self.routers)

    def _check_against(self, plan: Plan) -> None:
        mistakes = ErrorList()
        for name in self.routers:
            with mistakes.collecting(), self.locating_errors("routers", name):
                require_node(plan, name, NodeKind.LSR)
        for number, event in enumerate(self.written_events):
            with mistakes.collecting(), self.locating_errors("events", number, event.verb):
                event.check(plan)
        mistakes.raise_any()

    @contextmanager
    def locating_errors(self, *where: str | int) -> Iterator[None]:
        """Add this place in the scenario file to any `BadInput` that is raised inside."""
        try:
            yield
        except BadInput as error:
            raise self.document.error(where, str(error)) from None


def read_scenario(source: str | Path | Mapping[str, Any] | Document) -> Scenario:
    """Read a scenario from a file or a mapping. The error lists every mistake, one to a line."""
    if isinstance(source, Mapping):
        source = Document("the scenario", _with_units(to_plain_data(source)), {})
    document = source if isinstance(source, Document) else read_document(Path(source))
    # JSON may have 1000.0 for a count.
    document = replace(document, data=to_plain_data(document.data))
    mistakes, file = ErrorList(), None
    with mistakes.collecting():
        file = validate(document, _File)
    _check_configs(document, mistakes)
    if file is None:
        raise mistakes.error()
    duration = _default_duration(file) if file.duration is None else file.duration
    for number, event in enumerate(file.events):
        with mistakes.collecting():
            _check_event(document, file, number)
        if event.at > duration:
            cause = f"the scenario ends at {duration:g}s"
            mistakes.add(document.error(["events", number, "at"], cause))
    drawn = file.workload.datagrams(duration) if file.workload else 0
    traffic_errors = _check_traffic(file.events, duration, drawn)
    for number, cause in (*_check_leaves(file.events), *traffic_errors):
        mistakes.add(document.error(["events", number], cause))
    if file.workload:
        try:
            file.workload.check_limits(duration, MAX_DATAGRAMS)
        except BadInput as error:
            mistakes.add(document.error(["workload"], str(error)))
    mistakes.raise_any()
    notes = tuple(_streams_cut_short(document, file.events, duration))
    parts = file.network, file.config, file.routers, file.events
    return Scenario(document, duration, *parts, notes, file.workload)


def _with_units(scenario: dict[str, Any]) -> dict[str, Any]:
    """Return the scenario with each bare number written as it would be in a file.

    A file must write `2s` or `5%`, but a Python caller may give plain numbers, as `Network` takes
    them. Times are in seconds, bandwidths and reserved rates in bit/s, and a loss is from 0 to 1.
    """
    result: dict[str, Any] = _block_with_units(scenario)
    for key in result.keys() & {"network", "workload"}:
        result[key] = _block_with_units(result[key])
    if isinstance(result.get("events"), list):
        result["events"] = list(map(_block_with_units, result["events"]))
    return result


def _block_with_units(block: Any) -> Any:
    if not isinstance(block, dict):
        return block
    result = dict(block)
    for key, value in block.items():
        if type(value) not in (int, float):
            continue
        if key in _TIMES or (key in _WORKLOAD_TIMES and "groups" in block):
            result[key] = f"{value}s"
        elif key == "bandwidth" or (key == "rate" and "reserve" in block):
            result[key] = f"{value}bit/s"
        elif key == "loss":
            result[key] = f"{100 * value}%"
    return result


def _default_duration(file: _File) -> float:
    starts = [event.at for event in file.events] + ([file.workload.start] if file.workload else [])
    streams = (event for event in file.events if isinstance(event, StreamEvent))
    sent = (each.at + (each.count or 0) / each.rate for each in streams)
    return max([0.0, *(start + AFTER_THE_LAST_EVENT for start in starts), *sent])


def _check_event(document: Document, file: _File, number: int) -> None:
    event = file.events[number]
    if isinstance(event, ReloadEvent):
        under = merge_configs(file.config, file.routers.get(event.router, {}))
        _check_config(document, ("events", number, "config"), event.config, under)
        for key in event.config.keys() & FIXED_AT_START:
            raise document.error(["events", number, "config", key], "a reload cannot change it")
    if isinstance(event, ShowEvent) and event.show not in (tables := ["status", *table_names()]):
        cause = f'there is no table "{event.show}"; {suggest(event.show, tables)}'
        raise document.error(["events", number], cause)


def _check_leaves(events: list[ScenarioEvent]) -> Iterator[tuple[int, str]]:
    """Yield the number and the error of each event that leaves a group that was never joined."""
    joins = (event for event in events if isinstance(event, JoinEvent))
    joined = {(host, each.group) for each in joins for host in each.join}
    for number, event in enumerate(events):
        if isinstance(event, LeaveEvent):
            for host in event.leave:
                if (host, event.group) not in joined:
                    yield number, f"{host} never joins {event.group}"


def _check_traffic(
    events: list[ScenarioEvent], duration: float, datagrams: float
) -> Iterator[tuple[int, str]]:
    """Yield the number and the error of the first stream that exceeds a limit.

    `datagrams` is the number that the workload sends.
    """
    for number, event in enumerate(events):
        if not isinstance(event, StreamEvent):
            continue
        count = min(event.count or inf, event.rate * (duration - event.at))
        datagrams += count
        if datagrams > MAX_DATAGRAMS:
            yield number, f"the streams are over the limit of {MAX_DATAGRAMS:,} datagrams"
        elif count / event.rate > MAX_STREAM_DAYS * 24 * 3600:
            limit = f"{MAX_STREAM_DAYS} days"
            yield number, f"this stream is over the limit of {limit}; give a duration"
        else:
            continue
        return


def _streams_cut_short(
    document: Document, events: list[ScenarioEvent], end: float
) -> Iterator[str]:
    for number, event in enumerate(events):
        if not isinstance(event, StreamEvent):
            continue
        if event.at + ((event.count or 1) - 1) / event.rate > end:
            place = document.place(["events", number, "count"])
            yield f"{place}: the scenario ends at {end:g}s, before all of these are sent"


def _check_configs(document: Document, mistakes: ErrorList) -> None:
    """Check `config` and `routers`, if they are mappings. `_File` reports them otherwise."""
    top = _as_mapping(document.data)
    common, routers = _as_mapping(top.get("config")), _as_mapping(top.get("routers"))
    try:
        _check_config(document, ("config",), common)
    except BadInput as error:
        mistakes.add(error)
        common = {}  # otherwise every router's config would repeat these mistakes
    for name, config in routers.items():
        with mistakes.collecting():
            _check_config(document, ("routers", name), _as_mapping(config), under=common)


def _as_mapping(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _check_config(
    document: Document,
    where: tuple[str | int, ...],
    config: ConfigData,
    under: ConfigData | None = None,
) -> None:
    """Validate a partial config now, while a mistake can still be given its line number."""
    if config:
        required = {"router-id": "10.255.0.1", "interfaces": {}}
        settings_from(document.part(where, merge_configs({**required, **(under or {})}, config)))
