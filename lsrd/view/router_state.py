"""Reads what `lsrd view` needs from one router, through the tables of `lsrd show`.

`RouterState` has the forwarding entries and group members from which trees are drawn. `tables_of`
gives all the tables as text, for the panel that opens when a router is clicked.
"""

from collections.abc import Callable, Iterable
from ipaddress import IPv4Address
from typing import Any, NamedTuple, Self

from lsrd.control.readable import field_cells, footnotes, readable_rows, table_cells
from lsrd.core.settings import RouterSettings
from lsrd.forwarding.entry import Space
from lsrd.scenario.tables import table_names
from lsrd.trees.mode import formatted_rows

MAX_ROWS = 500

Row = dict[str, Any]
Key = tuple[Space, int] | tuple[str | None, str]
"""Identifies an entry: a label space and a label, or a source and a group."""
Show = Callable[[str], Any]
"""Returns what `lsrd show WHAT --json` prints."""


class RouterState(NamedTuple):
    """One router's elected BLAC, group members and forwarding entries, at one moment."""

    blac: str | None
    members: list[Row]
    entries: dict[Key, Row]
    protected: list[Row]
    """The rows of `lsrd show protection`."""

    @classmethod
    def take(cls, show: Show) -> Self:
        entries = {key_of(row): row for row in show("trees") if not row["prefix"]}
        return cls(show("status")["blac"], show("groups"), entries, show("protection"))


def key_of(row: Row) -> Key:
    space = row["space"]
    return (Space[space.upper()], row["label"]) if space else (row["source"], row["group"])


def tables_of(show: Show) -> list[Row]:
    """Return the router's tables that are not empty, formatted as `lsrd show` prints them."""
    tables = {name: show(name) for name in dict.fromkeys(["trees", *table_names()])}
    tables["trees"] = sorted(tables["trees"], key=lambda row: not row["group"])
    tables["drops"] = [row for row in tables["drops"] if row["count"]]
    shown = [_formatted(name, rows) for name, rows in tables.items() if rows]
    status = field_cells(show("status"))
    return [*shown, {"name": "status", "headings": [], "rows": status, "notes": []}]


def _formatted(name: str, rows: list[Row]) -> Row:
    kept = list(formatted_rows(name, rows[:MAX_ROWS]))
    headings, *cells = table_cells(readable_rows(name, kept))
    notes = footnotes(kept)
    if len(rows) > MAX_ROWS:
        notes.append(f"{len(rows) - MAX_ROWS:,} more rows are not shown.")
    return {"name": name, "headings": headings, "rows": cells, "notes": notes}


def configured_roles(settings: RouterSettings) -> Iterable[tuple[str, str]]:
    """Return the router ids that the group ranges name, each with its key, such as `rp`."""
    return {
        (str(value), key.replace("_", " "))
        for groups in settings.groups.values()
        for key, value in groups
        if isinstance(value, IPv4Address)
    }
