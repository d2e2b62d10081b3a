"""Validates a loaded config as settings, and turns pydantic's errors into messages for the user.

Each message names the file, the line, the key and the cause. The module also merges overlays, which
are partial configs, over the config that a topology derives for a router.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from lsrd.config.document import Document, KeyPath, read_document
from lsrd.config.error_list import ErrorList
from lsrd.config.settings import Settings, settings_type
from lsrd.core.section import Section, UnknownKey, closest_match, suggest
from lsrd.errors import BadInput
from lsrd.forwarding.resources import MAX_CAPACITY
from lsrd.units import rate_text

S = TypeVar("S", bound=Section)

_Problem = tuple[KeyPath, str]

_EXPECTED = {
    "int_type": "a whole number",
    "float_type": "a number",
    "bool_type": "true or false",
    "string_type": "text",
    "list_type": "a list",
    "tuple_type": "a list",
    "dict_type": "a mapping of keys to values",
    "model_type": "a mapping of keys to values",
}
_BOUNDS = {
    "greater_than": "more than {gt}",
    "greater_than_equal": "at least {ge}",
    "less_than_equal": "at most {le}",
}


def read_settings(path: Path) -> Settings:
    """Read a config file, or raise `BadInput` with a line for every error in it."""
    return settings_from(read_document(path))


def settings_from(document: Document) -> Settings:
    """Return the settings, or raise `BadInput` with a line for every error.

    Pydantic runs a check that compares keys only if the keys around it are valid. To list those
    errors along with the others, the config is validated again without the faulty keys.
    """
    data = document.data
    problems: list[_Problem] = []
    while True:
        try:
            settings = settings_type().model_validate(data)
        except ValidationError as failure:
            listed = failure.errors()
            errors = [each for each in listed if not problems or each["type"] != "missing"]
            problems += _explain_all(errors)
            if (rest := _without_faults(data, errors)) is not None:
                data = rest
                continue
        if problems:
            raise _report(document, problems)
        return settings


def check_overlay(overlay: Document) -> Settings:
    """Validate a partial config, with placeholders for the router id, roles and capacities."""
    data = overlay.data if isinstance(overlay.data, dict) else {}
    interfaces, reservations = data.get("interfaces"), data.get("reservations")
    names = list(interfaces) if isinstance(interfaces, dict) else []
    for each in reservations if isinstance(reservations, list) else ():
        if isinstance(each, dict) and isinstance(each.get("interface"), str):
            names.append(each["interface"])
    port = {"role": "edge", "capacity": rate_text(MAX_CAPACITY)}
    derived = {"router-id": "10.255.0.1", "interfaces": dict.fromkeys(names, port)}
    return settings_from(apply_overlay(derived, overlay))


def validate(document: Document, section: type[S]) -> S:
    """Return a document's data as the given section, or raise `BadInput` with every error."""
    try:
        return section.model_validate(document.data)
    except ValidationError as failure:
        problems = _explain_all(failure.errors())
    raise _report(document, problems)


def apply_overlay(derived: Mapping[str, Any], overlay: Document) -> Document:
    """Merge an overlay over a derived config.

    Errors in the result point into the overlay's file.
    """
    if not isinstance(overlay.data, dict | None):
        raise overlay.error((), "expected a mapping of keys to values")
    return Document(overlay.name, merge_configs(derived, overlay.data or {}), overlay.lines)


def merge_configs(under: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """Merge two configs recursively. Where both have a key, `over` wins.

    A null in `over` removes the key. A null over a section counts as an empty section, and changes
    nothing.
    """
    result = dict(under)
    for key, value in over.items():
        if _merges_into(under.get(key), value):
            value = merge_configs(under[key], value or {})
        result[key] = value
        if value is None and under.get(key) is not None:
            del result[key]
    return result


def _merges_into(old: object, new: object) -> bool:
    """Tell whether `new` is merged into `old` key by key, instead of replacing it.

    A group range is merged only within one mode, because its keys mean nothing to another mode.
    """
    if not (isinstance(old, Mapping) and isinstance(new, Mapping | None)):
        return False
    return "mode" not in old or (new is not None and new.get("mode", old["mode"]) == old["mode"])


def _without_faults(data: Any, errors: list[ErrorDetails]) -> Any:
    """Return a config without its unknown keys, and without the sections that have other errors.

    Return None if there is nothing to remove.
    """
    rest, has_shrunk = deepcopy(data), False
    for error in errors:
        path = error["loc"] if error["type"] == "extra_forbidden" else error["loc"][:1]
        with suppress(LookupError, TypeError):  # the key is missing, or already removed
            del reduce(getitem, path[:-1], rest)[path[-1]]
            has_shrunk = True
    return rest if has_shrunk else None


def _report(document: Document, problems: list[_Problem]) -> BadInput:
    """Return one error that has a line for each problem, in the order of the file."""
    errors = ErrorList()
    for problem in sorted(problems, key=lambda problem: document.line(problem[0]) or 0):
        errors.add(document.error(*problem))
    return errors.error()


def _explain_all(errors: list[ErrorDetails]) -> list[_Problem]:
    """Explain each error. A misspelt required key is not reported a second time as missing."""
    meant = {
        (*error["loc"][:-1], closest_match(str(error["loc"][-1]), error["input"].known))
        for error in errors
        if isinstance(error["input"], UnknownKey)
    }
    return [_explain(e) for e in errors if e["type"] != "missing" or e["loc"] not in meant]


def _explain(error: ErrorDetails) -> _Problem:
    """Return the path and the user's message for one of pydantic's errors."""
    where = tuple(step for step in error["loc"] if step != "[key]")
    kind, context = error["type"], error.get("ctx", {})
    match kind:
        case "extra_forbidden" if isinstance(error["input"], UnknownKey):
            word = str(where[-1])
            return where, f'unknown key "{word}"; {suggest(word, error["input"].known)}'
        case "unknown":
            return where, f"{error['msg']}; {suggest(context['word'], context['known'])}"
        case "literal_error" | "enum":
            known = re.findall(r"'([^']*)'", context["expected"])
            word = "" if error["input"] is None else str(error["input"])
            what = "value" if str(where[-1]).startswith("unknown") else where[-1]
            return where, f'unknown {what} "{word[:60]}"; {suggest(word, known)}'
        case "missing":
            return where[:-1], f'the key "{where[-1]}" is required'
        case "value_error":
            return where, str(context["error"])
        case "too_long":
            return where, f"over the limit of {context['max_length']:,} entries"
        case _ if kind in _BOUNDS:
            return where, f"must be {_BOUNDS[kind].format(**context)}, not {error['input']}"
        case _ if kind in _EXPECTED:
            return where, f"expected {_EXPECTED[kind]}, not {_described(error['input'])}"
    return where, error["msg"]


def _described(value: object) -> str:
    match value:
        case None:
            return "nothing"
        case dict():
            return "a mapping"
        case list():
            return "a list"
        case str():
            return f'the text "{value[:60]}"'
    return str(value).lower()
