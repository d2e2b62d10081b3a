"""Defines the data types that describe an experiment.

A `Study` lists simulation runs. Their rows of results form tables, from which its plots are drawn
and a paper's claims are judged.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from math import inf
from statistics import fmean
from typing import Any

Row = dict[str, Any]
"""One row of results, which maps each column's name to a JSON scalar."""


@dataclass(frozen=True, slots=True)
class Run:
    """One simulation. Its result depends on nothing but its arguments."""

    function: Callable[..., Mapping[str, list[Row]]]
    """Runs the simulation, and returns its rows for each table."""
    columns: Row
    """The function's arguments that also become the first columns of each row."""
    more: Mapping[str, Any] = field(default_factory=dict)
    """The function's other arguments."""
    size: int = 1
    """How many runs the user is told that it is, if the function does several after one boot."""


def grid(
    function: Callable[..., Mapping[str, list[Row]]],
    more: Mapping[str, Any] | None = None,
    **choices: Sequence[Any],
) -> list[Run]:
    """Return a run for each combination of the choices."""
    combinations = (dict(zip(choices, each, strict=True)) for each in product(*choices.values()))
    return [Run(function, columns, more or {}) for columns in combinations]


class Table:
    """Rows of results, which can be filtered, grouped and averaged."""

    def __init__(self, rows: list[Row]) -> None:
        self.rows = rows

    def where(self, **values: object) -> "Table":
        return Table([row for row in self.rows if all(row[k] == v for k, v in values.items())])

    def values(self, column: str) -> list[Any]:
        """Return a column's values, without those that a run could not measure."""
        return [row[column] for row in self.rows if row[column] is not None]

    def mean(self, column: str) -> float:
        return fmean(self.values(column))

    def by(self, *columns: str) -> Iterator[tuple[tuple[Any, ...], "Table"]]:
        """Group the rows by these columns, in order of first appearance."""
        parts: dict[tuple[Any, ...], list[Row]] = {}
        for row in self.rows:
            parts.setdefault(tuple(row[each] for each in columns), []).append(row)
        return ((key, Table(rows)) for key, rows in parts.items())


Tables = Mapping[str, Table]


@dataclass(frozen=True, slots=True)
class Claim:
    """A statement of a paper. It holds if the measured value lies from `least` to `most`."""

    text: str
    paper: str
    """The figure that the paper gives, or the words that it uses in place of one."""
    what: str
    measure: Callable[[Tables], float]
    least: float = -inf
    most: float = inf
    case: str = ""

    @property
    def threshold(self) -> str:
        if self.least == self.most:
            return f"{self.least:g}"
        if inf in (-self.least, self.most):
            return f"at least {self.least:g}" if self.most == inf else f"at most {self.most:g}"
        return f"from {self.least:g} to {self.most:g}"

    def __str__(self) -> str:
        case = f" ({self.case})" if self.case else ""
        return f"{self.text}{case}: {self.what} is {self.threshold}"

    def verdict(self, tables: Tables) -> Row:
        """Return the row for `claims.json`. A claim that cannot be measured does not hold."""
        try:
            measured = self.measure(tables)
        except (ValueError, ZeroDivisionError):
            return {"claim": str(self), "paper": self.paper, "measured": None, "holds": False}
        holds, shown = self.least <= measured <= self.most, float(f"{measured:.5g}")
        return {"claim": str(self), "paper": self.paper, "measured": shown, "holds": holds}


@dataclass(frozen=True, slots=True)
class Plot:
    """A line chart. Each point is the mean of the rows with the same x, line and panel."""

    name: str
    title: str
    table: str
    x: tuple[str, str]
    y: tuple[str, str]
    """`x` and `y` are each the name of a column and the label of its axis."""
    lines: str
    """The legend's text, with columns in braces. Rows that give the same text form one line."""
    panels: str = ""
    """The panels' titles, in the same form as `lines`."""
    where: Row = field(default_factory=dict)
    log: bool = False
    """Whether the x axis is logarithmic."""
    log_y: bool = False
    cumulative: bool = False
    """If true, a line is a CDF: the share of its rows that have at most that x, and a true y.

    Its x axis is always logarithmic.
    """


@dataclass(frozen=True, slots=True)
class Study:
    """One experiment: its runs, and the plots and claims that are made from their results."""

    title: str
    method: str
    """The report's description of the method, with an empty line between paragraphs."""
    parameters: Row
    runs: list[Run]
    plots: list[Plot]
    claims: list[Claim] = field(default_factory=list)
    shown: tuple[str, ...] = ()
    """The tables that the report prints, for the first seed."""
    headings: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The first columns of some tables, which their files have even if there is no row."""

    @property
    def size(self) -> int:
        return sum(run.size for run in self.runs)
