"""Draws an experiment's plots with Matplotlib, as SVG and PDF files that print well in grey."""

from bisect import bisect_right
from functools import partial
from math import ceil
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter

from lsrd.experiments.confidence import mean_and_margin
from lsrd.experiments.study import Plot, Row, Table

_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "0.9",
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "svg.fonttype": "none",
    "svg.hashsalt": "lsrd",
    "text.parse_math": False,  # names may hold a dollar sign
}
# Okabe and Ito's colours, and then some of Paul Tol's, which the colour-blind can tell apart.
_COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"),
    *("#882255", "#999933", "#332288", "#888888"),
)
_MARKERS, _DASHES = "os^vDPX*<>p", ("-", "--", "-.", ":")
_MOST_COLUMNS, _MOST_MARKERS = 3, 25
_CDF_MARKERS, _GOLDEN_RATIO = 4, 1.618


def draw(plot: Plot, table: Table, folder: Path) -> None:
    table = table.where(**plot.where)
    styles = list(_grouped(table.rows, plot.lines))  # so that a line looks the same in every plot
    rows = [row for row in table.rows if row[plot.y[0]] is not None]
    panels, lines = _grouped(rows, plot.panels) or {"": []}, list(_grouped(rows, plot.lines))
    columns = min(len(panels), _MOST_COLUMNS)
    shape = ceil(len(panels) / columns), columns
    with rc_context(_STYLE):
        size = max(5.0, 0.6 + (3.2 if plot.cumulative else 2.5) * columns), 1.4 + 2.0 * shape[0]
        figure = Figure(size, layout=(layout := ConstrainedLayoutEngine()))
        grid = figure.subplots(*shape, squeeze=False)
        handles = {}
        for axes, (title, theirs) in zip(grid.flat, panels.items(), strict=False):
            line = partial(_cdf, span=_span(theirs, plot)) if plot.cumulative else _line
            for name, points in _grouped(theirs, plot.lines).items():
                handles[name] = line(axes, plot, Table(points), styles.index(name))
            axes.set_title(title)
            if plot.cumulative:
                _scale_cdf(axes)
            else:
                _scale(axes, plot, Table(theirs))
        for axes in grid.flat[len(panels) :]:
            axes.remove()
        for axes in grid[:, 0]:
            axes.set_ylabel(plot.y[1])
        for axes in grid.flat[max(0, len(panels) - columns) : len(panels)]:
            axes.set_xlabel(plot.x[1])
        figure.suptitle(plot.title, fontsize=10)
        if len(lines) > 1:
            per_row = max(1, int(size[0] * 12 // (6 + max(map(len, lines)))))
            per_row = ceil(len(lines) / ceil(len(lines) / per_row))  # in even rows
            legend = [handles[name] for name in lines], lines
            figure.legend(*legend, loc="outside lower center", ncols=per_row, frameon=False)
        layout.execute(figure)
        figure.set_layout_engine(None)  # or each file would be drawn twice: first to lay it out
        figure.savefig(folder / f"{plot.name}.svg", metadata={"Date": None, "Creator": None})
        figure.savefig(folder / f"{plot.name}.pdf", metadata={"CreationDate": None})


def _grouped(rows: list[Row], pattern: str) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(pattern.format_map(row), []).append(row)
    return groups


def _line(axes: Any, plot: Plot, table: Table, number: int) -> Any:
    points = sorted(
        (x, *mean_and_margin(part.values(plot.y[0]))) for (x,), part in table.by(plot.x[0])
    )
    xs, means, margins = zip(*points, strict=True)
    is_dense = len(xs) > _MOST_MARKERS
    style = _style(number) | ({"marker": ""} if is_dense else {})
    return axes.errorbar(xs, means, margins, elinewidth=0.7, capsize=0 if is_dense else 2, **style)


def _style(number: int) -> dict[str, Any]:
    return {
        "color": _COLOURS[number % len(_COLOURS)],
        "linestyle": _DASHES[number % len(_DASHES)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "markersize": 4,
        "markerfacecolor": "none",
        "linewidth": 1.1,
    }


def _scale(axes: Any, plot: Plot, table: Table) -> None:
    if plot.log_y:
        _logarithmic_y(axes, table.values(plot.y[0]))
    else:
        axes.set_ylim(0, 1.04 * axes.get_ylim()[1])
    if plot.log:
        _logarithmic_x(axes)
    if len(xs := sorted(set(table.values(plot.x[0])))) <= 4 or plot.log:
        axes.set_xticks(xs)


def _logarithmic_y(axes: Any, values: list[float]) -> None:
    """Scale an axis of counts. If one is zero, the axis is linear from there to 1."""
    low, high = min(values, default=0) / 1.5, 1.5 * max([1, *values])
    if low:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(_round_numbers(low, high))
    else:
        axes.set_yscale("symlog", linthresh=1, linscale=0.5)
    axes.set_ylim(low or -0.2, high)
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    axes.yaxis.set_minor_locator(NullLocator())


def _logarithmic_x(axes: Any) -> None:
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_locator(NullLocator())


def _span(rows: list[Row], plot: Plot) -> tuple[float, float]:
    """Return the limits of an x axis that shows every step of the CDFs, apart from that at 0."""
    xs = [row[plot.x[0]] for row in rows if row[plot.x[0]] and row[plot.y[0]]] or [2, 500]
    return min(xs) / 2, max(xs) * 2


def _cdf(axes: Any, plot: Plot, table: Table, number: int, span: tuple[float, float]) -> Any:
    """Draw a CDF. Each line has its markers at other places, so that none hides another."""
    values = sorted(row[plot.x[0]] for row in table.rows if row[plot.y[0]])
    low, high = span
    shift = (0.5 + number) * _GOLDEN_RATIO % 1
    marked = {low * (high / low) ** ((n + shift) / _CDF_MARKERS) for n in range(_CDF_MARKERS)}
    xs = sorted({low, high, *marked, *filter(None, values)})
    shares = [bisect_right(values, x) / len(table.rows) for x in xs]
    markers = [x in marked for x in xs]
    axes.set_xlim(span)
    return axes.step(xs, shares, where="post", markevery=markers, **_style(number))[0]


def _scale_cdf(axes: Any) -> None:
    """Most samples are 0, so the y axis begins where the lowest line does."""
    lowest = min([0.99, *(line.get_ydata()[0] for line in axes.lines)])
    margin = 0.04 * (1 - lowest)
    axes.set_ylim(lowest - margin, 1 + margin)
    _logarithmic_x(axes)
    axes.xaxis.set_major_locator(_round_numbers(*axes.get_xlim()))


def _round_numbers(low: float, high: float) -> LogLocator:
    """Return the ticks for a logarithmic axis: powers of ten, and on a short one also 2 and 5."""
    return LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,))
