"""Applies `--mode` to the `groups` of a scenario's config.

It replaces the modes of the widest ranges, and keeps any RP, core or manager that the scenario
names. It also builds a group range for any mode, for tools that compare modes.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from lsrd.config.document import Document
from lsrd.core.section import suggest
from lsrd.errors import BadInput
from lsrd.trees.mode import Mode, installed_modes

EVERY_GROUP = "224.0.0.0/4", "232.0.0.0/8"
EVERY_IPV6_GROUP = "ff00::/8", "ff3x::/32"

Range = dict[str, Any]


def mode_named(name: str) -> type[Mode]:
    """Return the installed mode of this name, or raise an error that suggests a similar name."""
    if name not in installed_modes():
        raise BadInput(f'there is no mode "{name}"; {suggest(name, installed_modes())}')
    return installed_modes()[name]


def group_range(mode: str, centre: Callable[[], object]) -> Range:
    """Return an entry for `groups`. `centre` gives its RP, core or manager, if it needs one."""
    return {"mode": mode} | {key: str(centre()) for key in _centre_keys(mode)}


def in_one_mode(
    groups: Mapping[str, Any], prefixes: tuple[str, ...], mode: str, centre: Callable[[], object]
) -> dict[str, Any]:
    """Return `groups` with this mode for each of the prefixes.

    An entry that already has the mode is kept whole. An entry of another mode passes on its RP,
    core or manager. A prefix without an entry gets the same entry as the prefix before it.
    """
    result = dict(groups)
    spelling = {key.lower(): key for key in groups}
    own = {prefix: _as_range(groups[spelling[prefix]]) for prefix in prefixes if prefix in spelling}
    chosen = None
    for prefix in prefixes:
        entry = own.get(prefix, {})
        if entry.get("mode") == mode:
            chosen = entry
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
        if (theirs := _as_range(entry).get("mode")) not in (mode, None):
            yield config.place(["groups", prefix]), prefix, str(theirs)


def _as_range(entry: object) -> Range:
    return dict(entry) if isinstance(entry, Mapping) else {"mode": entry}


def _centre_keys(mode: str) -> list[str]:
    kind = mode_named(mode).range_type
    return kind.centre_keys() if kind else []
