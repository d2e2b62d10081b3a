"""Turns the JSON rows of a router's tables into cells of text for people.

`lsrd show` prints these cells, and `lsrd view` puts them on its page. The module imports no
library, so that `lsrd show` starts quickly.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from lsrd.units import rate_text

_RATES = "rate", "capacity"
_OF_COLOURED_TREES = "protection", "colour", "in_use"
_OF_BIER = "own_bit", "bit_strings"
_MOST_BITS = 6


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
    cells = ({key: value for key, value in row.items() if key != "footnote"} for row in rows)
    return list(map(_readable_tree if table == "trees" else _readable_rates, cells))


def footnotes(rows: Sequence[dict[str, Any]]) -> list[str]:
    """Return the lines that follow a table: each distinct footnote that a mode gave its rows."""
    return list(dict.fromkeys(row["footnote"] for row in rows if row.get("footnote")))


def _readable_rates(row: dict[str, Any]) -> dict[str, Any]:
    return row | {key: rate_text(row[key]) for key in _RATES if row.get(key)}


def _readable_tree(row: dict[str, Any]) -> dict[str, Any]:
    """Write each branch as `eth2[6 1234]@6456:100`: labels, top first, and resource context."""
    if bits := row.get("bit_rate"):  # an older daemon has no rates
        row = row | {"bit_rate": rate_text(float(f"{bits:.3g}"))}
    if not row.get("colour"):  # so that a table without protected streams lacks their columns
        row = {key: value for key, value in row.items() if key not in _OF_COLOURED_TREES}
    into_bier = [f"BIER[{a['label']}]{_bits_text(a['bits'])}" for a in row.get("bit_strings", ())]
    row = {key: value for key, value in row.items() if key not in _OF_BIER}
    return row | {
        "in": "any" if row["in"] is None else [way["interface"] for way in row["in"]],
        "out": [
            way["interface"]
            + (f"[{' '.join(map(str, way['labels']))}]" if way["labels"] else "")
            + (_bits_text(way["bits"]) if "bits" in way else "")
            + (f"@{way['resource']}" if way["resource"] else "")
            for way in row["out"]
        ]
        + into_bier,
    }


def _bits_text(positions: list[int]) -> str:
    """Write the bits of a BIER bit string as `{1 5}`. Of many, only the first few are listed."""
    more = f" +{len(positions) - _MOST_BITS}" if len(positions) > _MOST_BITS else ""
    return f"{{{' '.join(map(str, positions[:_MOST_BITS]))}{more}}}"
