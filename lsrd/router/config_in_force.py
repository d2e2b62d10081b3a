"""Produces `lsrd show config`: the config as it was written, with the defaults of all other keys.

The result is a valid config with the same meaning. Every value in it is either a default or was in
the config file. So it holds no secret, because a config only names the files that secrets are in.
"""

from enum import Enum
from functools import cache
from typing import Annotated, Any

from pydantic import TypeAdapter, ValidationError

from lsrd.core.section import Section
from lsrd.core.settings import RouterSettings
from lsrd.forwarding.prefixes import PrefixMap
from lsrd.router.protocols import protocol_types
from lsrd.units import duration_text


def config_in_force(settings: RouterSettings) -> dict[str, Any]:
    """Return the running config as plain data.

    A section that is absent stays absent if writing it would change something, as `ldp: {}` does.
    """
    config = _completed(settings, settings.as_written)
    for kind in protocol_types():
        is_absent = kind.settings_type and kind.name not in settings.as_written
        default = kind.default_settings() if is_absent else None
        if isinstance(default, Section) and default.model_fields_set:
            del config[kind.name]
    return config


def _completed(section: Section, written: object) -> dict[str, Any]:
    """Return all the keys of a section. `written` may also be a short form, as in `eth1: core`."""
    given = written if isinstance(written, dict) else {}
    completed: dict[str, Any] = {}
    for name, field in type(section).model_fields.items():
        key, value = str(field.alias), getattr(section, name)
        if isinstance(value, Section):
            completed[key] = _completed(value, given.get(key))
        elif given.get(key) is not None:
            completed[key] = _as_written(value, given[key])
        elif isinstance(value, float) and not _accepts(type(section), name, value):
            completed[key] = duration_text(value)
        elif value is None and not _accepts(type(section), name, None):
            continue  # the default cannot be written
        elif key not in section.unused_keys:
            completed[key] = _plain(value)
    return completed


def _as_written(value: object, written: object) -> object:
    """Return a value as the user wrote it. Sections that are listed by name get their defaults."""
    if isinstance(value, dict) and isinstance(written, dict):
        return {
            key: _completed(value[key], item) if isinstance(value.get(key), Section) else item
            for key, item in written.items()
        }
    return written


@cache
def _accepts(kind: type[Section], name: str, default: float | None) -> bool:
    """Tell whether a key takes its default as it is. A duration does not, since it needs a unit."""
    field = kind.model_fields[name]
    annotated: Any = Annotated[field.annotation, *field.metadata, None]
    try:
        TypeAdapter(annotated).validate_python(default)
    except ValidationError:
        return False
    return True


def _plain(default: object) -> object:
    """Return a default as it would be written in a file."""
    match default:
        case Enum():
            return default.value
        case None | int() | float():
            return default
        case range():
            return f"{default[0]}-{default[-1]}"
        case dict() | PrefixMap():
            return {str(key): _plain(item) for key, item in default.items()}
        case list() | tuple() | set() | frozenset():
            return list(map(_plain, default))
    return str(default)
