"""Lists the public surface of the lsrd that is installed, as one fact on each line.

It uses only what docs/compatibility.md promises, so it runs under every release. To record one:

    python tests/compatibility/surface.py RELEASE_FOLDER > RELEASE_FOLDER/surface.txt
"""

import argparse
import dataclasses
import enum
import inspect
import io
import json
import os
import subprocess
import sys
from contextlib import ExitStack, redirect_stdout, suppress
from operator import attrgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

from ruamel.yaml import YAML
from scapy.packet import Packet

import lsrd_codecs
from lsrd import modes, sim
from lsrd.cli import main
from lsrd_codecs.wireshark import DISSECTOR

# The members that docs/new-mode.md and docs/simulator.md list.
MODE_MEMBERS = {
    "Mode": "settings_type range_type is_source_specific follows_reverse_paths start stop on_reload"
    " on_routes_changed on_group_message on_report tables feed_of",
    "GroupRange": "needs_lsps",
    "Timer": "start stop running",
    "Periodic": "start stop running",
    "Retry": "start stop running",
    "SoftState": "hold drop clear",
    "Report": "reason id interface mac flow",
    "Neighbor": "id interface mac",
}
SERVICES = """
    mode_of groups.match courier.send labels.take labels.free
    membership.subscribe membership.groups membership.sources membership.interfaces_requesting
    membership.interfaces_wanting neighbors.subscribe neighbors.upstream neighbors.in_branch
    neighbors.lans neighbors.subscribe_to_lans host.router_id host.interfaces host.edges_toward
    host.passes host.send host.refuse host.random host.clock
    host.table.put host.table.remove host.table.discard host.table.counters
"""
NETWORK = """
    now run run_until stream join leave cut repair power_off power_on kill stop start reload
    set_loss reserve release show messages measure trace ping
"""
TABLES = """
    status interfaces neighbors groups trees reservations drops ldp bindings mldp cbt manager
    bft mft pit lsg lib pft erb erm
"""
UNLISTED_CONSTRUCTORS = {"Services", "Neighbor", "Report", "Section", "GroupRange"}
"""lsrd makes these objects, and a mode only reads or extends them."""


def call_facts(name, thing):
    """Yield the name, and for a function or class its parameters and which of them it needs."""
    yield name
    if isinstance(thing, enum.EnumType):
        yield from (f"{name}.{each.name}" for each in thing)
        yield from (f"{name} has {each.value}" for each in thing if isinstance(each.value, str))
    elif inspect.isroutine(thing) or inspect.isclass(thing):
        with suppress(ValueError):  # a built-in class has no signature
            parameters = inspect.signature(thing).parameters.values()
            named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
            yield f"{name} needs ({', '.join(p.name for p in named if p.default is p.empty)})"
            for place, p in enumerate(named):
                yield f"{name} takes {p.name}" + f" at {place}" * (p.kind is not p.KEYWORD_ONLY)


def python_facts():
    for name in modes.__all__:
        thing = getattr(modes, name)
        is_made_by_lsrd = name in UNLISTED_CONSTRUCTORS or not inspect.isclass(thing)
        yield from call_facts(f"modes.{name}", None if is_made_by_lsrd else thing)
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        for member in MODE_MEMBERS.get(name, "").split():
            if hasattr(thing, member) or member in {each.name for each in fields}:
                found = getattr(thing, member, None)
                is_a_method = inspect.isfunction(found)
                yield from call_facts(f"modes.{name}.{member}", found if is_a_method else None)
    for name in "simulate", "Network", "from_sketch":
        yield from call_facts(f"sim.{name}", getattr(sim, name))
    net = sim.Network(sim.from_sketch("src-r1-h1"))
    for name, thing, members in [
        ("services", net.router("r1").services, SERVICES),
        ("network", net, NETWORK),
        ("member", net.join("h1"), "expected delivered duplicates"),
        ("stream", net.stream("src"), "sent stop receiver"),
    ]:
        for member in members.split():
            yield from call_facts(f"{name}.{member}", attrgetter(member)(thing))
    for name in lsrd_codecs.__all__:
        yield f"lsrd_codecs.{name}"
        if inspect.isclass(layer := getattr(lsrd_codecs, name)) and issubclass(layer, Packet):
            yield from (f"lsrd_codecs.{name}.{field.name}" for field in layer.fields_desc)


def command_facts(*words):
    """Yield each command and flag. The parser is the one that would print `--help`."""
    with mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as print_help:
        run(*words, "--help")
    command = " ".join(["lsrd", *words])
    actions = print_help.call_args.args[0]._actions
    yield command
    needed = sum(each.required and each.nargs != "*" for each in actions)
    for enough in range(needed, len(actions) + 1):  # a release may make an argument optional
        yield f"{command} needs {enough} arguments"
    for action in actions:
        if isinstance(action, argparse._SubParsersAction):
            for name in action.choices:
                yield from command_facts(*words, name)
            continue
        for flag in action.option_strings:
            yield f"{command} {flag}" + " VALUE" * (action.nargs != 0)
        name = "".join(action.option_strings[-1:]) or "argument"
        yield from (f"{command} {name} may be {choice}" for choice in action.choices or ())


def run(*words):
    """Return what a command prints. It runs in this process, which is much quicker."""
    with (
        redirect_stdout(io.StringIO()) as out,
        suppress(SystemExit),
        mock.patch("gc.set_threshold"),
    ):
        main(list(map(str, words)))
    return out.getvalue()


def field_facts(name, value):
    """Yield the path and JSON type of each value. A null may become any type, so it has none."""
    if name == "sim.drops":  # its keys are whichever reasons occurred
        return
    if isinstance(value, dict):
        for key, each in value.items():
            yield f"{name}.{key}"
            yield from field_facts(f"{name}.{key}", each)
    elif isinstance(value, list | tuple):
        for each in value:
            yield from field_facts(f"{name}[]", each)
    elif value is not None:
        kind = "flag" if isinstance(value, bool) else "text" if isinstance(value, str) else "number"
        yield f"{name} is {kind}"


def json_facts(release):
    labs = release / "containerlab"
    lab, scenario = labs / "modes.clab.yml", labs / "modes-streams.yml"
    for name, words in {
        "sim": ["sim", lab, "--scenario", scenario],
        "check config": ["check", release / "configs/minimal.yml"],
        "check topology": ["check", labs / "line.clab.yml"],
        "lab plan": ["lab", "plan", labs / "line.clab.yml"],
    }.items():
        yield from field_facts(name, json.loads(run(*words, "--json")))
    for name, words in {
        "sim --trace": ["sim", labs / "line.clab.yml", "--trace"],
        "decode": ["decode", release / "capture.pcapng"],
    }.items():
        for line in run(*words, "--json").splitlines():
            yield from field_facts(name, json.loads(line))
    yield from table_facts(labs)


def table_facts(labs):
    """Yield the fields of every table, of a trace and of a ping, with a stream in each mode."""
    config = YAML(typ="safe").load(labs / "overlays/modes.yml")
    routers = {"r1": {"interfaces": {"eth2": {"role": "core", "capacity": "10Mbit/s"}}}}
    topology = sim.from_sketch("src-r1-r2-r4-h1 r2-r3-h2")
    net = sim.Network(topology, config=config, routers=routers)
    groups = ["232.1.1.1", "232.9.1.1", *(f"239.{number}.1.1" for number in range(1, 7))]
    members = [net.join("h1", group, source="src") for group in groups]
    streams = [net.stream("src", group) for group in [*groups, "255.255.255.255"]]
    net.reserve("r1", "r2", "1Mbit/s", "239.6.1.1", source="src")
    net.run(3)
    assert all(member.delivered for member in members)
    for router in "r1", "r2", "r3", "r4":
        for table in TABLES.split():
            yield from field_facts(f"show {table}", net.show(router, table))
    source = str(streams[0].source)
    yield from field_facts("measure", net.measure(streams[0]))
    yield from field_facts("trace", net.trace("r4", "src", "239.6.1.1"))
    for is_a_trace in False, True:
        yield from field_facts("ping", net.ping("r1", source, group="232.9.1.1", trace=is_a_trace))


def filter_facts():
    with TemporaryDirectory() as home:
        plugins = Path(home, ".local/lib/wireshark/plugins")
        plugins.mkdir(parents=True)
        (plugins / DISSECTOR.name).symlink_to(DISSECTOR)
        command = ["env", f"HOME={home}", "tshark", "-G", "fields"]
        listed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    names = (line.split("\t")[2] for line in listed.splitlines() if "\tlsrd" in line)
    return (f"Wireshark filter {name}" for name in names)


def live_facts(release):
    """Yield the JSON fields of the commands that need a real network, and so root."""
    with TemporaryDirectory() as folder, ExitStack() as undo:
        how = {"env": os.environ | {"LSRD_LAB_DIR": folder}, "text": True}
        lsrd = [sys.executable, "-m", "lsrd"]

        def start(node, *words):
            command = [*lsrd, "lab", "exec", node, *lsrd, *words]
            process = undo.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, **how))
            undo.callback(process.terminate)
            return process.stdout

        subprocess.check_output([*lsrd, "lab", "up", release / "containerlab/line.clab.yml"], **how)
        undo.callback(subprocess.check_output, [*lsrd, "lab", "down"], **how)
        start("src", "send", "239.1.1.1")
        printed = {
            "lab status": subprocess.check_output([*lsrd, "lab", "status", "--json"], **how),
            "listen": start("h1", "listen", "239.1.1.1", "--count", "3", "--json").read(),
            "debug": start("r1", "debug", "neighbors", "--json").readline(),
            "doctor": subprocess.run(
                [*lsrd, "doctor", "--json"], capture_output=True, **how
            ).stdout,
        }
    for name, text in printed.items():
        yield from field_facts(f"live {name}", json.loads(text))


def facts(release):
    return {*python_facts(), *command_facts(), *json_facts(release), *filter_facts()}


if __name__ == "__main__":
    release = Path(sys.argv[1])
    print(*sorted({*facts(release), *live_facts(release)}), sep="\n")
