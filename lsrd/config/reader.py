"""Turns a document into settings, or into errors that say where, what, and what to do."""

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

from lsrd.config.document import Document, KeyPath, closest_match, read_document, suggest
from lsrd.config.error_list import ErrorList
from lsrd.core.section import Section, UnknownKey
from lsrd.errors import BadInput
from lsrd.forwarding.resources import MAX_CAPACITY, rate_text
from lsrd.router.settings import Settings, settings_type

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
    return settings_from(read_document(path))


def settings_from(document: Document) -> Settings:
    """Returns the settings, or raises `BadInput` with a line for every mistake.

    A check that compares keys runs only if the keys around it are right. So that its mistakes are
    listed along with the others, the config is tried again without the keys at fault.
    """
    data = document.data
    problems: list[_Problem] = []
    while True:
        try:
            settings = settings_type().model_validate(data)
        except ValidationError as failure:
            errors = [
                each for each in failure.errors() if not problems or each["type"] != "missing"
            ]
            problems += _explain_all(errors)
            if (rest := _without_faults(data, errors)) is not None:
                data = rest
                continue
        if problems:
            raise _report(document, problems)
        return settings


def check_overlay(overlay: Document) -> Settings:
    """Validates a config that lacks what a topology derives: a router id, roles and capacities."""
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
    try:
        return section.model_validate(document.data)
    except ValidationError as failure:
        problems = _explain_all(failure.errors())
    raise _report(document, problems)


def apply_overlay(derived: Mapping[str, Any], overlay: Document) -> Document:
    """The overlay's keys win, all the way down. Errors point into the overlay's file."""
    if not isinstance(overlay.data, dict | None):
        raise overlay.error((), "expected a mapping of keys to values")
    return Document(overlay.name, merge_configs(derived, overlay.data or {}), overlay.lines)


def merge_configs(under: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """A null takes a key's value away, but over a section it is a heading with nothing under it."""
    result = dict(under)
    for key, value in over.items():
        if _goes_into(under.get(key), value):
            value = merge_configs(under[key], value or {})
        result[key] = value
        if value is None and under.get(key) is not None:
            del result[key]
    return result


def _goes_into(old: object, new: object) -> bool:
    """A group range is no section: its keys mean nothing to another mode."""
    if not (isinstance(old, Mapping) and isinstance(new, Mapping | None)):
        return False
    return "mode" not in old or (new is not None and new.get("mode", old["mode"]) == old["mode"])


def _without_faults(data: Any, errors: list[ErrorDetails]) -> Any:
    """A config without its unknown keys, and without the sections that have other mistakes.

    Returns None if there is nothing to take away.
    """
    rest, has_shrunk = deepcopy(data), False
    for error in errors:
        path = error["loc"] if error["type"] == "extra_forbidden" else error["loc"][:1]
        with suppress(LookupError, TypeError):  # it is missing, or has gone with its section
            del reduce(getitem, path[:-1], rest)[path[-1]]
            has_shrunk = True
    return rest if has_shrunk else None


def _report(document: Document, problems: list[_Problem]) -> BadInput:
    """One error that has a line for each problem, in the order of the file."""
    mistakes = ErrorList()
    for problem in sorted(problems, key=lambda problem: document.line(problem[0]) or 0):
        mistakes.add(document.error(*problem))
    return mistakes.error()


def _explain_all(errors: list[ErrorDetails]) -> list[_Problem]:
    """A required key that is misspelt is one mistake, so it is not also reported as missing."""
    meant = {
        (*error["loc"][:-1], closest_match(str(error["loc"][-1]), error["input"].known))
        for error in errors
        if isinstance(error["input"], UnknownKey)
    }
    return [_explain(e) for e in errors if e["type"] != "missing" or e["loc"] not in meant]


def _explain(error: ErrorDetails) -> _Problem:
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
