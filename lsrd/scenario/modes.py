"""Applies `--mode` to the `groups` of a scenario's config.

It replaces the modes of the widest ranges, and keeps any RP, core or manager that the scenario
names. It also builds a group range for any mode, for tools that compare modes. Wherever it takes a
mode's name, it also takes that of a variant, such as `ssm-hitless`.
"""

from collections.abc import Callable, Iterator, Mapping
from ipaddress import IPv4Address
from typing import Any, NamedTuple

from lsrd import traffic
from lsrd.config.document import Document
from lsrd.core.group_range import GroupRange
from lsrd.core.section import suggest
from lsrd.errors import BadInput
from lsrd.forwarding.entry import Address
from lsrd.forwarding.prefixes import PrefixMap
from lsrd.scenario.lookup import host_interface
from lsrd.topology.hosts import largest_connected_hosts
from lsrd.topology.model import NodeKind, Topology
from lsrd.topology.plan import Plan
from lsrd.trees.mode import Choice, Mode, installed_modes, mode_choices

EVERY_GROUP = "224.0.0.0/4", "232.0.0.0/8"
EVERY_IPV6_GROUP = "ff00::/8", "ff3x::/32"

Range = dict[str, Any]


class GroupService(NamedTuple):
    """How a router's config has one group forwarded."""

    mode: str | None
    """The name that `--mode` has for it, or `deny`. It is None for a unicast address."""
    centre: Address | None = None
    """The address of its RP, core or manager."""

    @property
    def is_source_specific(self) -> bool:
        choice = mode_choices().get(self.mode or "")
        return bool(choice and choice.mode.is_source_specific)


def service_of(group: Address, ranges: PrefixMap[GroupRange]) -> GroupService:
    """Return a group's mode and centre, given the group ranges of a router."""
    if group == traffic.BROADCAST:
        modes = (name for name, each in installed_modes().items() if each.carries_broadcasts)
        return GroupService(next(modes, None))
    if not (found := ranges.match(group)):
        return GroupService(None)
    keys = {
        str(each.alias): getattr(found, name) for name, each in type(found).model_fields.items()
    }
    choices = (each for each in mode_choices().items() if each[1].mode.name == found.mode)
    fitting = [name for name, choice in choices if choice.range_keys.items() <= keys.items()]
    centres = (keys[key] for key in found.centre_keys())
    return GroupService([found.mode, *fitting][-1], next(centres, None))


def with_centre(groups: Mapping[str, Any], centre: object) -> dict[str, Any]:
    """Return those entries of `groups` that have an RP, core or manager, with this one instead."""
    entries = {prefix: _as_range(entry) for prefix, entry in groups.items()}
    return {
        prefix: entry | dict.fromkeys(keys, str(centre))
        for prefix, entry in entries.items()
        if entry["mode"] in mode_choices() and (keys := _centre_keys(entry["mode"]))
    }


def default_centre(topology: Topology) -> IPv4Address:
    """Choose an RP, core or manager: the connected hosts' edge router that has the most links."""
    plan = Plan(topology)
    lans = (host_interface(plan, host).segment for host in largest_connected_hosts(topology))
    edges = {each.node for lan in lans for each in lan.attachments}
    routers = [name for name in plan.nodes_of(NodeKind.LSR) if name in edges or not edges]
    if not routers:
        raise BadInput(f"{topology.name} has no lsrd router")
    return plan.router_ids[max(routers, key=lambda name: len(plan.interfaces[name]))]


def choice_named(name: str) -> Choice:
    """Return the mode or variant of this name, or raise an error that suggests a similar name."""
    if name not in (choices := mode_choices()):
        raise BadInput(f'there is no mode "{name}"; {suggest(name, choices)}')
    return choices[name]


def mode_named(name: str) -> type[Mode]:
    """Return the mode that has this name, or that has a variant of this name."""
    return choice_named(name).mode


def group_range(mode: str, centre: Callable[[], object]) -> Range:
    """Return an entry for `groups`. `centre` gives its RP, core or manager, if it needs one."""
    return _keys_of(mode) | {key: str(centre()) for key in _centre_keys(mode)}


def in_one_mode(
    groups: Mapping[str, Any], prefixes: tuple[str, ...], mode: str, centre: Callable[[], object]
) -> dict[str, Any]:
    """Return `groups` with this mode for each of the prefixes.

    An entry that already has the mode keeps its other keys. An entry of another mode passes on its
    RP, core or manager. A prefix without an entry gets the same entry as the prefix before it.
    """
    result = dict(groups)
    spelling = {key.lower(): key for key in groups}
    own = {prefix: _as_range(groups[spelling[prefix]]) for prefix in prefixes if prefix in spelling}
    chosen = None
    for prefix in prefixes:
        entry = own.get(prefix, {})
        if entry.get("mode") == mode_named(mode).name:
            chosen = entry | _keys_of(mode)
        elif entry and (named := [entry[key] for key in _centre_keys(entry["mode"])]):
            chosen = group_range(mode, named[0].__str__)
        elif chosen is None:
            chosen = group_range(mode, centre)
        result[spelling.get(prefix, prefix)] = chosen
    return result


def other_modes(config: Document, mode: str) -> Iterator[tuple[str, str, str]]:
    """Yield the place, prefix and mode of each of a config's ranges that has another mode."""
    groups = config.data.get("groups") if isinstance(config.data, Mapping) else None
    for prefix, entry in groups.items() if isinstance(groups, Mapping) else ():
        keys = _as_range(entry)
        if keys.get("mode") is not None and not _has(keys, mode):
            fitting = [name for name in mode_choices() if _has(keys, name)]
            yield config.place(["groups", prefix]), prefix, str([keys["mode"], *fitting][-1])


def _keys_of(mode: str) -> Range:
    choice = choice_named(mode)
    return {"mode": choice.mode.name} | choice.range_keys


def _has(entry: Range, mode: str) -> bool:
    return all(entry.get(key) == value for key, value in _keys_of(mode).items())


def _as_range(entry: object) -> Range:
    return dict(entry) if isinstance(entry, Mapping) else {"mode": entry}


def _centre_keys(mode: str) -> list[str]:
    kind = mode_named(mode).range_type
    return kind.centre_keys() if kind else []
