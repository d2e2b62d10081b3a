"""Rewrites a scenario for the options of a run, such as `--mode`, `--rp`, `--ipv6` and `--seed`.

Each function returns a changed copy. `setup.py` calls them in the right order.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from lsrd import traffic
from lsrd.config.reader import merge_configs
from lsrd.errors import BadInput
from lsrd.forwarding.entry import Address
from lsrd.scenario.events import AnyModeJoinEvent, JoinEvent, LeaveEvent, StreamEvent
from lsrd.scenario.lookup import require_node
from lsrd.scenario.modes import (
    EVERY_GROUP,
    EVERY_IPV6_GROUP,
    default_centre,
    in_one_mode,
    mode_named,
    other_modes,
    with_centre,
)
from lsrd.scenario.network import IPV6_GROUP
from lsrd.scenario.script import Scenario
from lsrd.scenario.workload import Workload
from lsrd.topology.hosts import largest_connected_hosts
from lsrd.topology.model import NodeKind, Topology
from lsrd.topology.plan import Plan

_NO_GROUP = "a broadcast has no group; leave it out, or choose another --mode"


def with_workload_drawn(
    scenario: Scenario, topology: Topology, seed: int, mode: str | None = None
) -> Scenario:
    """Return a copy that also has the workload's events. Call `over_ipv6` before this."""
    if not scenario.workload or scenario.drawn:
        return scenario
    workload = scenario.workload
    if mode and mode_named(mode).carries_broadcasts:
        workload = _starting_at(workload, traffic.BROADCAST)
        if workload.first_group != traffic.BROADCAST:
            raise scenario.document.error(["workload", "first-group"], _NO_GROUP)
    hosts = largest_connected_hosts(topology)
    with scenario.locating_errors("workload"):
        drawn = workload.events(hosts, scenario.duration, seed)
    return replace(scenario, events=[*scenario.events, *drawn], workload=workload, drawn=len(drawn))


def with_sources_named(scenario: Scenario) -> Scenario:
    """Return a copy in which a join asks for its group's senders, if its mode needs that."""
    senders: dict[tuple[Address, int], dict[str, None]] = defaultdict(dict)
    for event in scenario.events:
        if isinstance(event, StreamEvent) and event.to is None:
            senders[event.group, event.port][event.stream] = None
    events = [
        AnyModeJoinEvent.model_construct(
            event.model_fields_set, **dict(event), sources=(*senders[event.group, event.port],)
        )
        if type(event) is JoinEvent and event.source is None
        else event
        for event in scenario.events
    ]
    return replace(scenario, events=events)


def with_rp(scenario: Scenario, rp: str, topology: Topology, mode: str | None) -> Scenario:
    """Return a copy whose `config` has this router as every RP, core and manager."""
    plan, groups = Plan(topology), scenario.config.get("groups") or {}
    try:
        centred = with_centre(groups, plan.router_ids[require_node(plan, rp, NodeKind.LSR)])
    except BadInput as error:
        raise BadInput(f"--rp: {error}") from None
    if centred:
        return replace(scenario, config={**scenario.config, "groups": {**groups, **centred}})
    if not mode:
        raise BadInput("--rp needs a --mode that has an RP, core or manager, such as shared")
    return replace(scenario, notes=(*scenario.notes, f"--rp has no effect, since {mode} has no RP"))


def over_ipv6(scenario: Scenario) -> Scenario:
    """Return a copy in which the events that name no group use the default IPv6 group."""
    events = [
        event.model_copy(update={"group": IPV6_GROUP})
        if "group" in type(event).model_fields.keys() - event.model_fields_set
        and getattr(event, "to", None) is None
        else event
        for event in scenario.events
    ]
    workload = scenario.workload and _starting_at(scenario.workload, IPV6_GROUP)
    return replace(scenario, events=events, workload=workload)


def in_mode(scenario: Scenario, mode: str, topology: Topology) -> Scenario:
    """Return a copy with every group in this mode, except a config's narrower ranges."""
    if mode_named(mode).carries_broadcasts:
        return _as_broadcast(scenario, mode)
    prefixes = EVERY_GROUP + EVERY_IPV6_GROUP * scenario.has_ipv6
    own = scenario.config.get("groups") or {}
    groups = in_one_mode(own, prefixes, mode, lambda: default_centre(topology))
    notes = (*scenario.notes, *dict.fromkeys(_notes_on_modes(scenario, mode, prefixes, topology)))
    return replace(scenario, config={**scenario.config, "groups": groups}, notes=notes)


def _notes_on_modes(
    scenario: Scenario, mode: str, replaced: tuple[str, ...], topology: Topology
) -> Iterator[str]:
    common = scenario.document.part(("config",), scenario.config)
    configs = [
        common,
        *(
            scenario.document.part(("routers", name), keys)
            for name, keys in scenario.routers.items()
        ),
        *(node.overlay for node in topology.nodes.values() if node.overlay),
    ]
    for config in configs:
        for place, prefix, theirs in other_modes(config, mode):
            if config is common and prefix.lower() in replaced:
                yield f"{place}: its mode, {theirs}, gives way to --mode {mode}"
            else:
                yield f"{place}: it keeps its mode, {theirs}, in spite of --mode {mode}"


def _as_broadcast(scenario: Scenario, mode: str) -> Scenario:
    events = list(scenario.events)
    for number, event in enumerate(events):
        is_traffic = isinstance(event, JoinEvent | LeaveEvent | StreamEvent)
        names_one = is_traffic and "group" in event.model_fields_set
        if names_one and dict(event)["group"] != traffic.BROADCAST:
            raise scenario.document.error(["events", number, "group"], _NO_GROUP)
        if "group" in type(event).model_fields.keys() - event.model_fields_set:
            events[number] = event.model_copy(update={"group": traffic.BROADCAST})
    listed = (scenario.config.get(mode) or {}).get("ports", ())
    ports = sorted({*listed, *(each.port for each in events if isinstance(each, StreamEvent))})
    config = merge_configs(scenario.config, {mode: {"ports": ports}})
    return replace(scenario, config=config, events=events)


def _starting_at(workload: Workload, group: Address) -> Workload:
    """Return the workload with this first group, unless it names its own."""
    names_one = "first_group" in workload.model_fields_set
    return workload if names_one else workload.model_copy(update={"first_group": group})
