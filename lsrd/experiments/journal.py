"""Saves each simulation's result as it finishes, so that an interrupted experiment can resume."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path

import lsrd
from lsrd.experiments.study import Row, Run

Result = Mapping[str, list[Row]]


@cache
def code_digest() -> str:
    """Return a hash of lsrd's source, so that results of another version are never reused."""
    digest = hashlib.sha256()
    for path in sorted(Path(lsrd.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def key_of(run: Run) -> str:
    """Return the key under which a run's result is saved: a hash of the code and the arguments."""
    name = run.function.__module__, run.function.__qualname__
    return hashlib.sha256(repr((code_digest(), name, run.columns, run.more)).encode()).hexdigest()


class Journal:
    """A file with one line of JSON for each finished run.

    A truncated line is ignored, and so is one whose run is not in `keys`.
    """

    def __init__(self, path: Path, keys: set[str]) -> None:
        self.results: dict[str, Result] = {}
        self._path = path
        with path.open("a+b") as file:
            file.seek(0)
            line = b"\n"
            for line in file:
                with suppress(ValueError, TypeError, KeyError, RecursionError):
                    record = json.loads(line)
                    if record["run"] in keys and _is_a_result(record["tables"]):
                        self.results[record["run"]] = record["tables"]
            if not line.endswith(b"\n"):
                file.write(b"\n")

    def add(self, key: str, result: Result) -> None:
        line = json.dumps({"run": key, "tables": result})
        with self._path.open("a") as file:
            file.write(line + "\n")
        self.results[key] = json.loads(line)["tables"]  # just as a later sweep would read it


def _is_a_result(tables: object) -> bool:
    return isinstance(tables, dict) and all(
        isinstance(rows, list) and all(isinstance(row, dict) for row in rows)
        for rows in tables.values()
    )
