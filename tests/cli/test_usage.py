"""These tests use the command line as a newcomer does: help, suggestions, completion and names."""

import json
import os
import re
import shlex
import subprocess
from ipaddress import ip_address
from pathlib import Path

import pytest

from lsrd.cli import COMMANDS, build_parser, lab, main
from lsrd.cli.scenarios import chosen_scenario
from lsrd.errors import BadInput, Failure
from lsrd.lab.node_names import resolve, write_node_names
from lsrd.topology.ipv6 import with_lab_ipv6
from lsrd.topology.plan import Plan
from lsrd.topology.sketch import from_sketch
from tests.command import LSRD, PROJECT
from tests.needs import tool

LINE = str(PROJECT / "containerlab/line.clab.yml")
EVERY_COMMAND = ["", *COMMANDS, *(f"lab {name}" for name in lab.COMMANDS)]


def printed_by(line, capsys, status):
    with pytest.raises(SystemExit) as ended:
        main(line.split())
    assert ended.value.code == status
    return "".join(capsys.readouterr())


def lsrd_commands_in(example):
    """Return the words of each lsrd command in a shell line, including any under `lab exec`."""
    starts = (match.end() for match in re.finditer(r"(?<![\w/])lsrd ", example))
    return [shlex.split(re.split(r"[|)]", example[start:])[0]) for start in starts]


@pytest.mark.parametrize("command", EVERY_COMMAND)
def test_each_commands_help_has_examples_that_the_parser_accepts(command, capsys):
    text = printed_by(f"{command} --help", capsys, status=0)
    examples = text.partition("\nexamples:\n")[2].partition("\n\n")[0].splitlines()

    assert any(f"lsrd {command}" in each for each in examples)
    for words in (words for each in examples for words in lsrd_commands_in(each)):
        assert build_parser(words).parse_args(words).run
        assert all((PROJECT / each).exists() for each in words if each.startswith("containerlab/"))


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("shwo trees", 'there is no command "shwo"; did you mean "show"?'),
        ("lab captrue", 'there is no command "captrue"; did you mean "capture"?'),
        ("up x.clab.yml", 'did you mean "lsrd lab up"?'),
        ("lab show", 'did you mean "lsrd show"?'),
        ("lab zzz", "`lsrd lab --help` lists the commands"),
    ],
)
def test_a_mistyped_command_gets_a_suggestion(line, hint, capsys):
    assert hint in printed_by(line, capsys, status=2)


def test_a_mode_that_cannot_be_loaded_is_an_error_even_for_help(monkeypatch, capsys):
    def refuse():
        raise Failure("cannot load the mode pull")

    monkeypatch.setattr("lsrd.trees.mode.installed_modes", refuse)

    assert main(["sim", "--help"]) == 1
    assert capsys.readouterr().err == "cannot load the mode pull\n"


@pytest.fixture
def names(tmp_path, monkeypatch):
    """Commands behave as if they ran inside a small dual-stack lab."""
    plan = Plan(with_lab_ipv6(from_sketch("src-r1-r2-r3-lan-h1"), True))
    write_node_names(plan, tmp_path / "nodes.json")
    monkeypatch.setenv("LSRD_NODES", str(tmp_path / "nodes.json"))
    return tmp_path / "nodes.json"


def test_bash_completes_commands_options_and_values(names):
    expected = {
        "lsrd tr": "trace",
        "lsrd lab st": "start status stop",
        "lsrd lab stop --ki": "--kill",
        "lsrd sim x.gml --mode sh": "shared",
        "lsrd decode containerlab/li": "containerlab/line.clab.yml",
        "lsrd show tre": "trees",
        "lsrd trace s": "src",
    }
    script = """eval "$(lsrd completion bash)"
    for COMP_LINE; do
        COMP_POINT=${#COMP_LINE} COMP_TYPE=9
        $(complete -p lsrd | sed 's/.*-F //; s/ .*//') lsrd
        echo "${COMPREPLY[*]}"
    done"""
    how = {"cwd": PROJECT, "env": os.environ | {"PATH": f"{LSRD.parent}:{os.environ['PATH']}"}}

    offered = subprocess.check_output(
        [tool("bash"), "-c", script, "-", *expected], text=True, **how
    )

    assert [" ".join(sorted(line.split())) for line in offered.splitlines()] == [*expected.values()]


@pytest.mark.parametrize(
    ("text", "group", "address"),
    [
        ("src", "239.1.1.1", "10.1.1.2"),
        ("src", "ff0e::1", "fd00:1::2"),
        ("r1", None, "10.255.0.1"),
        ("r1", "ff0e::1", "fd00:1::1"),
        ("192.0.2.1", "239.1.1.1", "192.0.2.1"),
    ],
)
def test_a_name_stands_for_the_nodes_address_in_the_groups_family(names, text, group, address):
    assert resolve(text, group) == ip_address(address)


@pytest.mark.parametrize(
    ("text", "group", "error"),
    [
        ("scr", None, 'neither an address nor a node of this lab; did you mean "src"'),
        ("10.1.1", None, "its nodes are src, r1, r2"),
        ("lan", None, "the node lan has no routable IPv4 address"),
        ("r2", "ff0e::1", "the node r2 has no routable IPv6 address"),
    ],
)
def test_a_name_without_an_address_is_refused_with_the_cause(names, text, group, error):
    with pytest.raises(BadInput, match=error):
        resolve(text, group)


def test_names_need_a_lab_and_its_file_but_addresses_do_not(names):
    names.write_text("{")
    with pytest.raises(Failure, match=r"nodes\.json: cannot read"):
        resolve("src")
    assert resolve("10.1.1.2") == ip_address("10.1.1.2")

    names.unlink()
    with pytest.raises(BadInput, match="works only inside a lab"):
        resolve("src")


@pytest.mark.parametrize(
    ("line", "sent"),
    [
        ("trace src ff0e::1", {"source": "fd00:1::2"}),
        ("reserve 239.1.1.1 eth1 1Mbit/s --source src", {"source": "10.1.1.2"}),
        ("ping r3 --responder r3", {"target": "10.255.0.3", "responder": "10.255.0.3"}),
        ("ping 10.1.2.0/24", {"target": "10.1.2.0/24"}),
        (
            "ping src ff3e::1 --root r1 --expect r3",
            {"target": "fd00:1::2", "root": "10.255.0.1", "expect": ["10.255.0.3"]},
        ),
    ],
)
def test_commands_send_the_daemon_addresses_in_place_of_names(names, line, sent, monkeypatch):
    requests = []

    def follow(command, **request):
        requests.append(request)
        raise Failure("no daemon")

    monkeypatch.setattr("lsrd.control.client.follow", follow)
    monkeypatch.setattr("lsrd.cli.ping.follow", follow)

    assert main(line.split()) == 1
    assert {key: requests[0][key] for key in sent} == sent


def test_sim_takes_its_scenario_as_an_argument_or_as_an_option(tmp_path, capsys):
    (tmp_path / "s.yml").write_text("duration: 1s\nevents: [{join: h1}, {stream: src, count: 3}]")
    scenario, results = str(tmp_path / "s.yml"), []
    for words in [scenario, "--json"], ["--json", scenario], ["--json", "--scenario", scenario]:
        assert main(["sim", LINE, *words]) == 0
        results.append(json.loads(capsys.readouterr().out))

    assert results[0]["streams"][0]["sent"] == 3
    assert results[0] == results[1] == results[2]
    assert main(["sim", LINE, scenario, "--scenario", "other.yml"]) == 2
    assert "give one scenario" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["view", "lab run"])
@pytest.mark.parametrize(
    ("line", "topology", "scenario"),
    [
        ("", None, None),
        ("t.gml", "t.gml", None),
        ("--scenario s.yml", None, Path("s.yml")),
        ("t.gml --scenario s.yml", "t.gml", Path("s.yml")),
        ("--seed 2 t.gml --ipv6 s.yml", "t.gml", Path("s.yml")),
    ],
)
def test_where_both_files_are_optional_the_first_is_the_topology(command, line, topology, scenario):
    words = f"{command} {line}".split()
    args = build_parser(words).parse_args(words)

    assert (args.topology, chosen_scenario(args)) == (topology, scenario)


def test_a_labs_mode_covers_both_families_and_notes_the_ranges_that_keep_theirs(capsys):
    def planned(topology, mode):
        assert main(["lab", "plan", topology, "--mode", mode, "--ipv6", "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    groups = planned(LINE, "shared")["nodes"][0]["config"]["groups"]
    assert groups["224.0.0.0/4"] == groups["ff00::/8"] == {"mode": "shared", "rp": "10.255.0.1"}
    assert planned(LINE, "broadcast")["nodes"][0]["config"]["broadcast"] == {"ports": [9999]}
    assert "in spite of --mode ssm" in planned(LINE.replace("line.", "modes."), "ssm")["notes"][0]
    assert main(["lab", "plan", LINE, "--mode", "shard"]) == 2
    assert 'did you mean "shared"' in capsys.readouterr().err
