"""Writes an experiment's results to a folder: CSV tables, plots, `claims.json` and a report."""

import base64
import json
from collections.abc import Iterable, Iterator
from html import escape
from importlib.metadata import version
from pathlib import Path

from lsrd.experiments.journal import code_digest
from lsrd.experiments.plots import draw
from lsrd.experiments.study import Row, Study, Tables
from lsrd.scenario.tidy import write_csv

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 60em; margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse; margin: 1em 0 }
th, td { text-align: left; padding: .25em .75em; border-bottom: 1px solid #ddd }
img { display: block; max-width: 100%; margin: 2em 0 }
"""


def write_report(study: Study, tables: Tables, folder: Path) -> list[Row]:
    """Write all the files, and return the verdict on each of the paper's claims."""
    for name, table in tables.items():
        write_csv(table.rows, folder / f"{name}.csv", study.headings.get(name, ()))
    for plot in study.plots:
        draw(plot, tables[plot.table], folder)
    verdicts = [claim.verdict(tables) for claim in study.claims]
    if verdicts:
        (folder / "claims.json").write_text(json.dumps(verdicts, indent=2) + "\n")
    page = "\n".join(_page(study, tables, verdicts, folder))
    (folder / "report.html").write_text(page, encoding="utf-8")
    return verdicts


def _page(study: Study, tables: Tables, verdicts: list[Row], folder: Path) -> Iterator[str]:
    title = escape(study.title)
    yield f'<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n<title>{title}</title>'
    yield f"<style>{_STYLE}</style>\n<h1>{title}</h1>"
    if verdicts:
        yield "<h2>Claims</h2>"
        yield _table(each | {"holds": "yes" if each["holds"] else "NO"} for each in verdicts)
    yield "<h2>Method</h2>"
    yield from (f"<p>{escape(text)}</p>" for text in study.method.strip().split("\n\n"))
    seeds = sorted({run.columns["seed"] for run in study.runs})
    about = {"seeds": seeds, "runs": study.size, "lsrd": f"{version('lsrd')}, {code_digest()}"}
    yield _table({"parameter": k, "value": v} for k, v in (study.parameters | about).items())
    for name in study.shown:
        yield f"<h2>{escape(name.capitalize())}</h2>"
        yield _table(tables[name].where(seed=seeds[0]).rows)
    yield "<h2>Plots</h2>"
    if not all(plot.cumulative for plot in study.plots):
        yield "<p>Bars are 95% confidence intervals over the seeds.</p>"
    for plot in study.plots:
        picture = base64.b64encode((folder / f"{plot.name}.svg").read_bytes()).decode()
        name = escape(plot.title or plot.y[1])
        yield f'<img alt="{name}" src="data:image/svg+xml;base64,{picture}">'
    yield "</html>\n"


def _table(rows: Iterable[Row]) -> str:
    listed = list(rows)
    heads = "".join(f"<th>{escape(key.replace('_', ' '))}</th>" for key in listed[0])
    lines = (
        "".join(f"<td>{escape(_text(value))}</td>" for value in row.values()) for row in listed
    )
    return "\n".join(["<table>", *(f"<tr>{each}</tr>" for each in (heads, *lines)), "</table>"])


def _text(value: object) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_text, value))
    return "–" if value is None else f"{value:g}" if isinstance(value, float) else str(value)
