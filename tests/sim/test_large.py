"""Tests what the simulator does for large networks: fewer LSPs, fewer modes, and progress."""

import io
import json
import re
import sys
from functools import partial
from threading import Event

import pytest

from lsrd.cli import output
from lsrd.errors import BadInput
from lsrd.router.router import Router
from lsrd.sim import Network, daemon, simulate
from lsrd.sim.progress import Progress
from lsrd.sim.settings import ON_REQUEST_NOTE
from lsrd.topology.read import read_topology
from tests.command import lsrd

LARGE = "random:65,degree=2"
SHARED = {"groups": {"239.0.0.0/8": {"mode": "shared", "rp": "10.255.0.1"}}}


def setups(net):
    return {net.router(name).settings.ldp.setup for name in net.routers}


def test_a_large_network_makes_lsps_on_request_and_says_so():
    result = simulate(LARGE, mode="shared")

    assert result["delivered"] == result["expected"] == 200
    assert result["messages"]["LdpMapping"] < 65
    assert result["notes"] == [ON_REQUEST_NOTE]


def test_the_default_for_large_networks_outlasts_a_reload_and_a_restart():
    net = Network(LARGE, config=SHARED, metric="hops")
    net.reload("r2", {"neighbors": {"priority": 2}})
    net.stop("r3")
    net.start("r3")

    assert setups(net) == {"on-request"}


@pytest.mark.parametrize(
    ("topology", "options"),
    [
        ("random:8", {"config": SHARED}),
        (LARGE, {"config": SHARED, "routers": {"r9": {"ldp": {"setup": "control-driven"}}}}),
        (LARGE, {"config": {"ldp": {}}}),
    ],
    ids=["small", "a router names the setup", "LDP for its own sake"],
)
def test_every_prefix_keeps_its_lsp_otherwise(topology, options):
    net = Network(read_topology(topology, hosts=0), **options)

    assert setups(net) == {"control-driven"}
    assert ON_REQUEST_NOTE not in net.plan.notes


def test_a_large_network_without_ldp_has_no_note():
    assert simulate(LARGE)["notes"] == []


def test_a_large_network_advertises_its_routers_to_switches_only_if_a_config_asks():
    assert "RouterDiscovery" not in Network(LARGE).messages()
    asking = {"r1": {"igmp": {"advertisement-interval": "20s"}}}
    assert Network(LARGE, routers=asking).messages()["RouterDiscovery"] > 0


@pytest.mark.parametrize("mode", ["cbt", "erm", "erm-dense", "erm2"])
def test_building_modes_only_where_they_are_used_changes_no_result(mode, monkeypatch):
    centre = {"cbt": "core", "erm": "rp", "erm2": "manager"}.get(mode)
    groups = {"239.0.0.0/8": {"mode": mode} | ({centre: "10.255.0.1"} if centre else {})}
    routers = [f"r{number}" for number in range(1, 6)]
    events = [
        {"join": ["r2-host", "r5-host"]},
        {"at": 0.5, "stream": "r3-host"},
        *({"at": 1, "reload": name, "config": {"groups": groups}} for name in routers),
        {"at": 4, "kill": "r4"},
        {"at": 5, "start": "r4"},
        {"at": 6, "show": "trees"},
    ]
    play = partial(simulate, "random:5", {"duration": 8, "events": events}, seed=3)
    deferring = play()
    monkeypatch.setattr(daemon, "Router", lambda settings, host, **_: Router(settings, host))

    assert json.dumps(deferring) == json.dumps(play())
    assert any(row["owner"] == mode for dump in deferring["dumps"] for row in dump["rows"])
    assert deferring["delivered"] > 0.5 * deferring["expected"]


def test_an_unused_mode_is_not_built_until_its_table_is_asked_for():
    net = Network("random:2")
    assert "erm" not in net.router("r1").protocols

    assert net.show("r1", "erm") == []
    assert "erm" in net.router("r1").protocols


def test_16384_routers_with_their_hosts_are_the_limit():
    assert len(read_topology("random:16384").nodes) == 32768
    with pytest.raises(BadInput, match="32,769 nodes are over the limit of 32,768"):
        read_topology("random:32769")
    with pytest.raises(BadInput, match="32,770 nodes are over the limit of 32,768; give --hosts"):
        read_topology("random:16385")


@pytest.mark.parametrize("command", ["lab plan", "view -o -"])
def test_only_the_simulator_takes_a_very_large_network(command):
    refusal = lsrd(*command.split(), "random:4097", status=2).stderr

    assert "4,097 routers are over the limit of 4,096" in refusal


def test_progress_names_each_stage():
    progress, lines = Progress(), []
    simulate("random:4", progress=progress, trace=lambda _: lines.append(progress.describe()))

    assert re.fullmatch(r"played \d\.\d\d of 2 s", lines[-1])


def test_a_long_run_writes_its_progress_to_stderr_and_a_short_one_nothing(monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    with output.showing_progress(lambda: "half way"):
        pass
    assert sys.stderr.getvalue() == ""

    monkeypatch.setattr(output, "QUIET_TIME", 0.001)
    was_asked = Event()
    with output.showing_progress(lambda: was_asked.set() or "half way"):
        assert was_asked.wait(60)
    assert sys.stderr.getvalue().startswith("half way\n")


@pytest.mark.parametrize("is_last_run", [False, True])
def test_only_the_last_run_exempts_its_network_from_garbage_collection(monkeypatch, is_last_run):
    freezes = []
    monkeypatch.setattr("gc.freeze", lambda: freezes.append(True))
    monkeypatch.setattr("lsrd.core.gc_tuning._MANY_OBJECTS", 0)

    result = simulate("random:5", is_last_run=is_last_run)

    assert bool(freezes) == is_last_run
    assert result == simulate("random:5")
