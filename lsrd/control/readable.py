"""Turns the JSON rows of a router's tables into cells of text for people.

`lsrd show` prints these cells, and the view puts them on its page. The module imports no library,
so that `lsrd show` starts quickly.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from lsrd.forwarding.resources import rate_text

_RATES = "rate", "capacity"


def table_cells(rows: Sequence[Mapping[str, object]]) -> list[list[str]]:
    """Return a line of headings, with every key that any row has, and then a line for each row."""
    keys = dict.fromkeys(key for row in rows for key in row)
    headings = [key.replace("_", " ").upper() for key in keys]
    return [headings, *([cell_text(row.get(key)) for key in keys] for row in rows)]


def field_cells(fields: Mapping[str, object]) -> list[list[str]]:
    """Return a line for each key, with its name and its value."""
    return [[key.replace("_", " "), cell_text(value)] for key, value in fields.items()]


def cell_text(value: object) -> str:
    match value:
        case None | []:
            return "-"
        case bool():
            return "yes" if value else "no"
        case float():
            return f"{value:g}"
        case list() | tuple():
            return ", ".join(map(cell_text, value))
    return str(value)


def readable_rows(table: str, rows: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the rows of one of a router's tables, with nested values and rates as text."""
    cells = ({key: value for key, value in row.items() if key != "note"} for row in rows)
    return list(map(_READABLE.get(table, _readable_rates), cells))


def footnotes(table: str, rows: Sequence[dict[str, Any]]) -> list[str]:
    """The lines that follow a table. They say why multipoint LSPs are unresolved."""
    unresolved = (row for row in rows if table == "mldp" and row.get("detail"))
    notes = [f"{row['reason']}: {row['detail']}" for row in unresolved]
    return list(dict.fromkeys(notes + [row["note"] for row in rows if row.get("note")]))


def _readable_lsp(row: dict[str, Any]) -> dict[str, Any]:
    """Each peer with its labels: toward the leaves, and in an MP2MP LSP toward the root."""
    if "lsp_id" not in row:  # the mode has formatted it
        return row

    def peer(name: str, *labels: int | None) -> str:
        return f"{name}[{'/'.join(str(each) for each in labels if each is not None)}]"

    stream = row["group"] and f"({row['source']}, {row['group']})"
    number = row["lsp_id"] is not None and f"id {row['lsp_id']}"
    upstream = row["upstream"] and peer(row["upstream"], row["in_label"], row["upward_label"])
    return {
        "type": row["type"],
        "root": row["root"],
        "opaque": stream or number or row["opaque"],
        "role": row["role"],
        "state": row["reason"] or row["state"],
        "upstream": upstream and upstream + (f" > {row['moving_to']}" if row["moving_to"] else ""),
        "downstream": [peer(*each.values()) for each in row["downstream"]] + row["interfaces"],
    }


def _readable_rates(row: dict[str, Any]) -> dict[str, Any]:
    return row | {key: rate_text(row[key]) for key in _RATES if row.get(key)}


def _readable_tree(row: dict[str, Any]) -> dict[str, Any]:
    """Write each branch as `eth2[6 1234]@6456:100`: labels, top first, and resource context."""
    return row | {
        "in": "any" if row["in"] is None else [way["interface"] for way in row["in"]],
        "out": [
            way["interface"]
            + (f"[{' '.join(map(str, way['labels']))}]" if way["labels"] else "")
            + (f"@{way['resource']}" if way["resource"] else "")
            for way in row["out"]
        ],
    }


_READABLE = {"trees": _readable_tree, "mldp": _readable_lsp}
