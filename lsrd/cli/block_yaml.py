"""Writes JSON data as block-style YAML, for `lsrd show config`.

ruamel.yaml's emitter takes seconds for a config with thousands of static joins.
"""

import json
import re
from collections.abc import Iterator

_PLAIN = re.compile(
    r"""(?!(null|true|false)$)[a-z/][\w./-]*  # a name or a path
    | \d+(\.\d+){3}(/\d+)?                    # an IPv4 address or prefix
    | (?!0x)\d+(\.\d+)?[a-z][a-z/]*           # a number with a unit
    | \d+-\d+                                 # a range
    """,
    re.ASCII | re.IGNORECASE | re.VERBOSE,
)
"""The text that needs no quotes, since YAML cannot take it for anything else."""


def yaml_lines(data: object) -> Iterator[str]:
    if isinstance(data, dict) and data:
        for key, value in data.items():
            if value and isinstance(value, dict | list):
                yield f"{_scalar(key)}:"
                yield from (f"  {line}" for line in yaml_lines(value))
            else:
                yield f"{_scalar(key)}: {_scalar(value)}"
    elif isinstance(data, list) and data:
        for item in data:
            first, *rest = yaml_lines(item)
            yield f"- {first}"
            yield from (f"  {line}" for line in rest)
    else:
        yield _scalar(data)


def _scalar(value: object) -> str:
    """Return a value on one line. JSON's form of it is also valid YAML."""
    if not isinstance(value, str):
        return json.dumps(value)
    if _PLAIN.fullmatch(value):
        return value
    # JSON's own escapes would not do: YAML reads a surrogate pair as two characters.
    escaped = (
        c if c.isprintable() else f"\\U{ord(c):08x}" for c in json.dumps(value, ensure_ascii=False)
    )
    return "".join(escaped)
