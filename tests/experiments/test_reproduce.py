"""`lsrd reproduce`, as a user runs it."""

import json
import re
from importlib import import_module

import pytest

from lsrd.cli import main
from lsrd.experiments.papers import NAMES
from tests.command import PROJECT, lsrd


def study_of(name, quick):
    return import_module(f"lsrd.experiments.papers.{name.replace('-', '_')}").study(quick)


@pytest.mark.parametrize("name", NAMES)
def test_a_quick_run_states_its_claims_first_and_then_judges_each(name, tmp_path, capsys):
    assert main(["reproduce", name, "--quick", "--out", str(tmp_path)]) == 0

    study, verdicts = study_of(name, True), json.loads((tmp_path / "claims.json").read_text())
    before_the_run = capsys.readouterr().err.partition(f"\n{len(study.runs)} runs")[0]
    assert [each["claim"] for each in verdicts] == before_the_run.split("\n  ")[1:]
    assert all(list(each) == ["claim", "paper", "measured", "holds"] for each in verdicts)
    assert all(each["measured"] is not None for each in verdicts)
    assert all(each["holds"] for each in verdicts if each["paper"] == "assumed")
    report = (tmp_path / "report.html").read_text()
    assert len(re.findall('<img alt=".+" src="data:', report)) == len(study.plots)
    assert "<td>seeds</td><td>1, 2" in report
    for plot in study.plots:
        assert plot.x[1] in (tmp_path / f"{plot.name}.svg").read_text()
        assert (tmp_path / f"{plot.name}.pdf").read_bytes().startswith(b"%PDF")
        assert plot.y[0] in (tmp_path / f"{plot.table}.csv").read_text().splitlines()[0]


@pytest.mark.parametrize("name", NAMES)
def test_the_manual_gives_every_claim_with_its_threshold(name):
    manual = (PROJECT / "docs/results.md").read_text()

    for claim in study_of(name, False).claims:
        assert f"| {claim.text} | {claim.paper} | {claim.what}: {claim.threshold} |" in manual


def test_a_folder_that_cannot_be_written_is_refused_before_any_run(tmp_path):
    (tmp_path / "file").touch()

    done = lsrd("reproduce", "erm", "--out", tmp_path / "file", status=2)

    assert done.stderr.endswith("file: cannot write there: File exists\n")
