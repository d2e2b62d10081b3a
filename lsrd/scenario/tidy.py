"""Turns a scenario's result into tidy tables, with one observation a row, and writes them as CSV.

Every row begins with the run's topology, mode and seed, so the tables of many runs can be joined.
"""

import csv
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from lsrd.errors import BadInput

Row = dict[str, Any]

RUN = "topology", "mode", "seed"
COLUMNS = {
    "runs": "",
    "streams": "host source group sent",
    "members": "member host group expected delivered",
    "outages": "member host group start duration_ms lost reachable restored",
    "messages": "kind count",
    "drops": "reason count",
    "control": "protocol kind packets bytes boot_packets boot_bytes",
    "state-series": "time",
    "control-series": "time protocol kind packets bytes",
    "links-series": "time from interface to packets bytes bit_rate",
}
"""The first columns of each table, which its file has even if there is no row."""


def tidy_tables(result: Mapping[str, Any]) -> dict[str, list[Row]]:
    """Return a result's tables by name. A table that was not measured has no rows."""
    members = [{"member": number} | row for number, row in enumerate(result["members"])]
    series = result["series"] or {}
    tables: dict[str, Iterable[Row]] = {
        "runs": [_totals(result)],
        "streams": result["streams"],
        "members": (row | {"outages": len(row["outages"])} for row in members),
        "outages": (
            {key: row[key] for key in ("member", "host", "group")} | outage
            for row in members
            for outage in row["outages"]
        ),
        "messages": ({"kind": k, "count": n} for k, n in (result["messages"] or {}).items()),
        "drops": ({"reason": reason, "count": n} for reason, n in result["drops"].items()),
        "control": (result["control"] or {}).get("kinds", ()),
        **{f"{name}-series": series.get(name, ()) for name in ("state", "control", "links")},
    }
    run = {key: result.get(key) for key in RUN}
    return {name: [run | row for row in rows] for name, rows in tables.items()}


def write_tables(result: Mapping[str, Any], folder: str | Path) -> None:
    """Write each of a result's tables to a CSV file in this folder, which is made if need be."""
    make_folder(Path(folder))
    for name, rows in tidy_tables(result).items():
        write_csv(rows, Path(folder, f"{name}.csv"), [*RUN, *COLUMNS[name].split()])


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadInput(f"{folder}: cannot make this folder: {error.strerror}") from None


def write_csv(rows: Sequence[Mapping[str, Any]], path: Path, first: Iterable[str] = ()) -> None:
    """Write rows with a header. The columns are `first`, and then any other keys of the rows."""
    columns = list(dict.fromkeys([*first, *(column for row in rows for column in row)]))
    try:
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(columns)
            writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    except OSError as error:
        raise BadInput(f"{path}: cannot write it: {error.strerror}") from None


def _cell(value: object) -> object:
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # or a spreadsheet would run it
    return f"{value:.9g}" if isinstance(value, float) else value


def _totals(result: Mapping[str, Any]) -> Row:
    """Return the one row of `runs`: the run's parameters, and then its totals."""
    parameters, control = result["parameters"], result["control"] or {}
    delays = result["delay_ms"] or {}
    return {
        **{key: result[key] for key in ("routers", "rp")},
        **{key: parameters.get(key) for key in ("lsrd", "metric", "hosts", "duration")},
        **dict(_flattened({key: parameters[key] or {} for key in ("network", "workload")})),
        **{key: result[key] for key in ("expected", "delivered", "duplicates")},
        "outages": sum(len(row["outages"]) for row in result["members"]),
        **{f"{key}_delay_ms": delays.get(key) for key in ("min", "mean", "max")},
        **dict(_flattened(result["state"])),
        **{
            f"control_{key}": control.get(key)
            for key in ("packets", "bytes", "boot_packets", "boot_bytes")
        },
    }


def _flattened(sections: Mapping[str, Mapping[str, Any]]) -> Iterator[tuple[str, Any]]:
    for name, section in sections.items():
        yield from ((f"{name}_{key}".replace("-", "_"), value) for key, value in section.items())
