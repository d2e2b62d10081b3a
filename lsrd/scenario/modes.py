"""Applies `--mode` to the `groups` of a scenario's config, and keeps what the scenario names."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from lsrd.config.document import Document, suggest
from lsrd.errors import BadInput
from lsrd.trees.mode import Mode, installed_modes

EVERY_GROUP = "224.0.0.0/4", "232.0.0.0/8"
EVERY_IPV6_GROUP = "ff00::/8", "ff3x::/32"

Range = dict[str, Any]


def mode_named(name: str) -> type[Mode]:
    if name not in installed_modes():
        raise BadInput(f'there is no mode "{name}"; {suggest(name, installed_modes())}')
    return installed_modes()[name]


def group_range(mode: str, centre: Callable[[], object]) -> Range:
    """An entry under `groups`, with this router id as its RP, core or manager if it needs one."""
    return {"mode": mode} | {key: str(centre()) for key in _centre_keys(mode)}


def in_one_mode(
    groups: Mapping[str, Any], prefixes: tuple[str, ...], mode: str, centre: Callable[[], object]
) -> dict[str, Any]:
    """`groups` with this mode for each of the prefixes.

    An entry that already has the mode is kept whole. One of another mode passes on its RP, core or
    manager. A prefix without an entry follows the nearest one before it that has one.
    """
    result = dict(groups)
    spelt = {key.lower(): key for key in groups}
    own = {prefix: _as_range(groups[spelt[prefix]]) for prefix in prefixes if prefix in spelt}
    chosen = None
    for prefix in prefixes:
        entry = own.get(prefix, {})
        if entry.get("mode") == mode:
            chosen = entry
        elif entry and (named := [entry[key] for key in _centre_keys(entry["mode"])]):
            chosen = group_range(mode, named[0].__str__)
        elif chosen is None:
            chosen = group_range(mode, centre)
        result[spelt.get(prefix, prefix)] = chosen
    return result


def other_modes(config: Document, mode: str) -> Iterator[tuple[str, str, str]]:
    """The place, prefix and mode of each of a config's ranges that has another mode."""
    groups = config.data.get("groups") if isinstance(config.data, Mapping) else None
    for prefix, entry in groups.items() if isinstance(groups, Mapping) else ():
        if (theirs := _as_range(entry).get("mode")) not in (mode, None):
            yield config.place(["groups", prefix]), prefix, str(theirs)


def _as_range(entry: object) -> Range:
    return dict(entry) if isinstance(entry, Mapping) else {"mode": entry}


def _centre_keys(mode: str) -> list[str]:
    kind = mode_named(mode).range_type
    return kind.centre_keys() if kind else []
