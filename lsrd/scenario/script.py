"""Reads and checks a scenario: a network's conditions, its configs and a list of timed events.

A scenario comes from a YAML file or a mapping, or is generated from a seed. The simulator and the
lab play the same scenarios.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from ipaddress import IPv4Address
from math import inf
from pathlib import Path
from random import Random
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from lsrd import traffic
from lsrd.config.document import Document, read_document
from lsrd.config.error_list import ErrorList
from lsrd.config.plain_data import to_plain_data
from lsrd.config.reader import merge_configs, settings_from, validate
from lsrd.core.section import Duration, Section, suggest
from lsrd.errors import BadInput
from lsrd.forwarding.entry import Address
from lsrd.router.router import FIXED_AT_START
from lsrd.scenario.events import (
    AnyModeJoinEvent,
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
from lsrd.scenario.lookup import host_interface, require_node
from lsrd.scenario.modes import (
    EVERY_GROUP,
    EVERY_IPV6_GROUP,
    in_one_mode,
    mode_named,
    other_modes,
    with_centre,
)
from lsrd.scenario.network import CONVERGENCE, DELAY, GROUP, IPV6_GROUP
from lsrd.scenario.overlays import ConfigData, with_configs
from lsrd.scenario.tables import table_names
from lsrd.scenario.workload import Workload
from lsrd.topology.hosts import largest_connected_hosts
from lsrd.topology.model import NodeKind, Topology
from lsrd.topology.plan import Plan
from lsrd.topology.quantities import parse_bandwidth

VERSION = 1
MAX_DATAGRAMS = 10_000_000
MAX_STREAM_DAYS = 7
"""The longest stream, for a scenario without a duration, whose end a stream's count sets."""
AFTER_THE_LAST_EVENT = 5.0
DEFAULT_MEMBERS = 10

_TIMES = "at", "duration", "delay", "jitter", "convergence"
_WORKLOAD_TIMES = "stay", "pause", "start"
_NO_GROUP = "a broadcast has no group; leave it out, or choose another --mode"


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
    """How many of the last events were drawn for the workload. `with_workload_drawn` adds them."""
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

    def with_workload_drawn(
        self, topology: Topology, seed: int, mode: str | None = None
    ) -> "Scenario":
        """Return a copy that also has the workload's events. Call `over_ipv6` before this."""
        if not self.workload or self.drawn:
            return self
        workload = self.workload
        if mode and mode_named(mode).carries_broadcasts:
            workload = _starting_at(workload, traffic.BROADCAST)
            if workload.first_group != traffic.BROADCAST:
                raise self.document.error(["workload", "first-group"], _NO_GROUP)
        hosts = largest_connected_hosts(topology)
        with self.locating_errors("workload"):
            drawn = workload.events(hosts, self.duration, seed)
        return replace(self, events=[*self.events, *drawn], workload=workload, drawn=len(drawn))

    def where(self, number: int, *keys: str) -> tuple[str | int, ...]:
        """Return the place of an event in the file."""
        is_written = number < len(self.events) - self.drawn
        return ("events", number, *keys) if is_written else ("workload",)

    def with_sources_named(self) -> "Scenario":
        """Return a copy in which a join asks for its group's senders, if its mode needs that."""
        senders: dict[tuple[Address, int], dict[str, None]] = defaultdict(dict)
        for event in self.events:
            if isinstance(event, StreamEvent) and event.to is None:
                senders[event.group, event.port][event.stream] = None
        events = [
            AnyModeJoinEvent.model_construct(
                event.model_fields_set, **dict(event), sources=(*senders[event.group, event.port],)
            )
            if type(event) is JoinEvent and event.source is None
            else event
            for event in self.events
        ]
        return replace(self, events=events)

    def with_rp(self, rp: str, topology: Topology, mode: str | None) -> "Scenario":
        """Return a copy whose `config` has this router as every RP, core and manager."""
        plan, groups = Plan(topology), self.config.get("groups") or {}
        try:
            centred = with_centre(groups, plan.router_ids[require_node(plan, rp, NodeKind.LSR)])
        except BadInput as error:
            raise BadInput(f"--rp: {error}") from None
        if centred:
            return replace(self, config={**self.config, "groups": {**groups, **centred}})
        if not mode:
            raise BadInput("--rp needs a --mode that has an RP, core or manager, such as shared")
        return replace(self, notes=(*self.notes, f"--rp has no effect, since {mode} has no RP"))

    def over_ipv6(self) -> "Scenario":
        """Return a copy in which the events that name no group use the default IPv6 group."""
        events = [
            event.model_copy(update={"group": IPV6_GROUP})
            if "group" in type(event).model_fields.keys() - event.model_fields_set
            and getattr(event, "to", None) is None
            else event
            for event in self.events
        ]
        workload = self.workload and _starting_at(self.workload, IPV6_GROUP)
        return replace(self, events=events, workload=workload)

    def in_mode(self, mode: str, topology: Topology) -> "Scenario":
        """Return a copy with every group in this mode, except a config's narrower ranges."""
        if mode_named(mode).carries_broadcasts:
            return self._as_broadcast(mode)
        prefixes = EVERY_GROUP + EVERY_IPV6_GROUP * self.has_ipv6
        own = self.config.get("groups") or {}
        groups = in_one_mode(own, prefixes, mode, lambda: default_centre(topology))
        notes = (*self.notes, *dict.fromkeys(self._notes_on_modes(mode, prefixes, topology)))
        return replace(self, config={**self.config, "groups": groups}, notes=notes)

    def _notes_on_modes(
        self, mode: str, replaced: tuple[str, ...], topology: Topology
    ) -> Iterator[str]:
        common = self.document.part(("config",), self.config)
        configs = [
            common,
            *(self.document.part(("routers", name), keys) for name, keys in self.routers.items()),
            *(node.overlay for node in topology.nodes.values() if node.overlay),
        ]
        for config in configs:
            for place, prefix, theirs in other_modes(config, mode):
                if config is common and prefix.lower() in replaced:
                    yield f"{place}: its mode, {theirs}, gives way to --mode {mode}"
                else:
                    yield f"{place}: it keeps its mode, {theirs}, in spite of --mode {mode}"

    def _as_broadcast(self, mode: str) -> "Scenario":
        events = list(self.events)
        for number, event in enumerate(events):
            is_traffic = isinstance(event, JoinEvent | LeaveEvent | StreamEvent)
            names_one = is_traffic and "group" in event.model_fields_set
            if names_one and dict(event)["group"] != traffic.BROADCAST:
                raise self.document.error(["events", number, "group"], _NO_GROUP)
            if "group" in type(event).model_fields.keys() - event.model_fields_set:
                events[number] = event.model_copy(update={"group": traffic.BROADCAST})
        listed = (self.config.get(mode) or {}).get("ports", ())
        ports = sorted({*listed, *(each.port for each in events if isinstance(each, StreamEvent))})
        config = merge_configs(self.config, {mode: {"ports": ports}})
        return replace(self, config=config, events=events)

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


def _starting_at(workload: Workload, group: Address) -> Workload:
    """Return the workload with this first group, unless it names its own."""
    names_one = "first_group" in workload.model_fields_set
    return workload if names_one else workload.model_copy(update={"first_group": group})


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


def default_centre(topology: Topology) -> IPv4Address:
    """Choose an RP, core or manager: the connected hosts' edge router that has the most links."""
    plan = Plan(topology)
    lans = (host_interface(plan, host).segment for host in largest_connected_hosts(topology))
    edges = {each.node for lan in lans for each in lan.attachments}
    routers = [name for name in plan.nodes_of(NodeKind.LSR) if name in edges or not edges]
    if not routers:
        raise BadInput(f"{topology.name} has no lsrd router")
    return plan.router_ids[max(routers, key=lambda name: len(plan.interfaces[name]))]


def seeded_scenario(
    topology: Topology, seed: int, members: int | None = None, mode: str | None = None
) -> Scenario:
    """Generate a scenario in which random members join, and one source sends 20 datagrams."""
    hosts = largest_connected_hosts(topology)
    if len(hosts) < 2:
        raise BadInput(f"{topology.name} has no two hosts that can reach each other")
    wanted = DEFAULT_MEMBERS if members is None else members
    source, *chosen = Random(seed).sample(hosts, min(wanted + 1, len(hosts)))
    is_broadcast = mode and mode_named(mode).carries_broadcasts
    group = {"group": str(traffic.BROADCAST)} if is_broadcast else {}
    names_the_source = mode and mode_named(mode).is_source_specific
    events = [
        {"join": chosen, **group} | ({"source": source} if names_the_source else {}),
        {"at": "500ms", "stream": source, **group, "count": 20, "rate": 20},
    ]
    return replace(read_scenario({"duration": "2s", "events": events}), is_generated=True)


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
