"""What one router last said about its forwarding, and its tables as text."""

from collections.abc import Callable, Iterable
from ipaddress import IPv4Address
from typing import Any, NamedTuple, Self

from lsrd.control.readable import field_cells, footnotes, readable_rows, table_cells
from lsrd.forwarding.entry import Space
from lsrd.router.settings import Settings
from lsrd.scenario.tables import table_names
from lsrd.trees.mode import formatted_rows

MAX_ROWS = 500

Row = dict[str, Any]
Key = tuple[Space, int] | tuple[str | None, str]
"""A space and a label, or a source and a group."""
Show = Callable[[str], Any]
"""Gives what `lsrd show WHAT --json` prints."""


class RouterState(NamedTuple):
    blac: str | None
    members: list[Row]
    entries: dict[Key, Row]

    @classmethod
    def take(cls, show: Show) -> Self:
        entries = {key_of(row): row for row in show("trees") if not row["prefix"]}
        return cls(show("status")["blac"], show("groups"), entries)


def key_of(row: Row) -> Key:
    space = row["space"]
    return (Space[space.upper()], row["label"]) if space else (row["source"], row["group"])


def tables_of(show: Show) -> list[Row]:
    """The tables that are not empty, in the words of `lsrd show`."""
    tables = {name: show(name) for name in dict.fromkeys(["trees", *table_names()])}
    tables["trees"] = sorted(tables["trees"], key=lambda row: not row["group"])
    tables["drops"] = [row for row in tables["drops"] if row["count"]]
    shown = [_shown(name, rows) for name, rows in tables.items() if rows]
    status = field_cells(show("status"))
    return [*shown, {"name": "status", "headings": [], "rows": status, "notes": []}]


def _shown(name: str, rows: list[Row]) -> Row:
    kept = list(formatted_rows(name, rows[:MAX_ROWS]))
    headings, *cells = table_cells(readable_rows(name, kept))
    notes = footnotes(name, kept)
    if len(rows) > MAX_ROWS:
        notes.append(f"{len(rows) - MAX_ROWS:,} more rows are not shown.")
    return {"name": name, "headings": headings, "rows": cells, "notes": notes}


def centres_in(settings: Settings) -> Iterable[tuple[str, str]]:
    """The routers that its group ranges name, each with its key: `rp`, `core` and the like."""
    return {
        (str(value), key.replace("_", " "))
        for groups in settings.groups.values()
        for key, value in groups
        if isinstance(value, IPv4Address)
    }
