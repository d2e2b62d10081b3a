"""The exercise sheet's commands print what its answers say."""

import os
import re
import subprocess
from contextlib import ExitStack

import pytest

from lsrd.cli import main
from lsrd.sim import Network
from tests.command import LSRD, PROJECT, lsrd
from tests.needs import eventually

SHEET = (PROJECT / "docs/exercises.md").read_text()


def blocks(heading, language):
    found = re.findall(rf"^### {heading}.*?```{language}\n(.*?)```", SHEET, re.DOTALL | re.M)
    return {int(number): block.splitlines() for number, block in found}


COMMANDS, ANSWERS = blocks(r"(\d+)\. ", "sh"), blocks(r"Answer (\d+)", "text")
SIMULATED = [number for number, lines in COMMANDS.items() if lines[0].startswith("lsrd sim")]


def missing(number, output):
    """The lines of an answer that the output lacks, in their order."""
    lines = (" ".join(line.split()) for line in output.splitlines())
    patterns = (re.escape(" ".join(line.split())).replace("…", ".*") for line in ANSWERS[number])
    return [each for each in patterns if not any(re.fullmatch(each, line) for line in lines)]


def test_every_exercise_has_its_answer_and_each_track_fills_the_class():
    minutes = [int(each) for each in re.findall(r"^### \d+\. .*\((\d+) minutes\)", SHEET, re.M)]
    assert list(COMMANDS) == list(ANSWERS) == list(range(1, len(minutes) + 1))
    assert (sum(minutes[:5]), sum(minutes[5:7]), sum(minutes[7:])) == (55, 30, 30)


@pytest.mark.parametrize("number", SIMULATED)
def test_in_the_simulator(number, monkeypatch, capsys):
    monkeypatch.chdir(PROJECT)
    monkeypatch.setattr("gc.set_threshold", lambda *_: None)
    output = ""
    for line in COMMANDS[number]:
        command, _, pipe = line.partition(" | ")
        assert main(command.split()[1:]) == 0
        printed = capsys.readouterr().out
        output += subprocess.check_output(pipe or "cat", shell=True, input=printed, text=True)
    assert not missing(number, output), output


def test_the_least_ttl_of_answer_7():
    net = Network(PROJECT / "containerlab/mesh.clab.yml")
    members = {ttl: net.join("h3", f"239.0.0.{ttl}") for ttl in (3, 4)}
    net.run(0.5)
    for ttl in members:
        net.stream("src", f"239.0.0.{ttl}", ttl=ttl, count=5)
    net.run(1)
    assert [member.delivered for member in members.values()] == [0, 5]


@pytest.mark.live
def test_in_the_lab(tmp_path):
    path = f"{LSRD.parent}:{os.environ['PATH']}"
    how = {"cwd": PROJECT, "env": os.environ | {"PATH": path, "LSRD_LAB_DIR": str(tmp_path)}}

    def shows(number, command):
        output = subprocess.check_output(command, shell=True, text=True, **how)
        print(output)
        return not missing(number, output)

    with ExitStack() as undo:
        undo.callback(lsrd, "lab", "down", **how)  # which ends the senders and the listener too
        for number in sorted(COMMANDS.keys() - SIMULATED):
            *steps, question = COMMANDS[number]
            for step in steps:
                subprocess.run(step, shell=True, check=True, **how)
            eventually(lambda: shows(number, question), within=30)  # noqa: B023
