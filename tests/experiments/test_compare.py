"""`lsrd compare`, and the sweeps under it."""

import csv
import json
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import networkx as nx
import pytest
from matplotlib.figure import Figure

from lsrd.cli import main
from lsrd.errors import BadInput, Failure
from lsrd.experiments import plots, preparation, scenarios
from lsrd.experiments.forking import in_a_fork
from lsrd.experiments.study import Plot, Table
from lsrd.sim import simulate
from lsrd.topology.read import read_as_written
from lsrd.topology.sketch import from_sketch
from lsrd.traffic import parse_group
from lsrd.trees.mode import mode_choices
from tests.command import LSRD, PROJECT, lsrd
from tests.needs import eventually

MODES = [name for name, choice in mode_choices().items() if choice.mode.range_type]
# A ring, with a parallel link from r1 to r2, and r5 at the end of a single link.
RING = [("r1", "r2"), ("r1", "r2"), ("r2", "r3"), ("r3", "r4"), ("r4", "r1"), ("r3", "r5")]
SCENARIO = {
    "duration": "3s",
    "events": [{"join": ["r3-host", "r5-host"]}, {"at": "500ms", "stream": "r1-host", "rate": 50}],
}
FAILURES = "--fail", "links,routers", "--fail-at", "2s", "--rp", "r4"
RUNS, BOOTS = 3 * (6 + 5), 3 * 2
MESH_FAULTS = str(PROJECT / "containerlab/mesh-faults.yml")
QUIET_DASK = {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "10s",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
}
"""Dask's processes otherwise use the CPU to watch themselves, even while they are idle."""


def rows_in(folder, table="runs", **wanted):
    with (folder / f"{table}.csv").open() as file:
        return [row for row in csv.DictReader(file) if wanted.items() <= row.items()]


def tables_in(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.csv")}


def compare(*words):
    """Run the command in this process, which loads Matplotlib only once for all tests."""
    assert main(["compare", *map(str, words), "-j", "1"]) == 0


def finished(folder):
    journal = folder / "runs.jsonl"
    return journal.read_bytes().count(b"\n") if journal.exists() else 0


@contextmanager
def started(*command):
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    """The arguments that name the ring and its scenario."""
    folder = tmp_path_factory.mktemp("ring")
    nx.write_graphml(nx.MultiGraph(RING), folder / "ring.graphml")
    (folder / "scenario.yml").write_text(json.dumps(SCENARIO))
    return folder / "ring.graphml", "--scenario", folder / "scenario.yml"


@pytest.fixture(scope="module")
def sweep(ring):
    return "compare", *ring, "--modes", "ssm,ssm-hitless,cbt", *FAILURES


@pytest.fixture(scope="module")
def local(sweep, tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    return folder, lsrd(*sweep, "--out", folder)


def test_every_mode_serves_the_same_members(tmp_path, capsys):
    compare("random:14", "--members", 3, "--seeds", 2, "--out", tmp_path)

    rows = rows_in(tmp_path)
    assert len(rows) == 2 * len(MODES) >= 20
    assert len(capsys.readouterr().out.splitlines()) == 1 + len(MODES)
    assert {row["served"] for row in rows} == {"1"}
    by_mode = {(row["mode"], row["seed"]): row for row in rows}
    for seed in "12":
        assert by_mode["dense", seed]["tree_cost"] == by_mode["ssm", seed]["tree_cost"]
        assert by_mode["dense", seed]["core_state"] == "10"  # 4 of 14 routers have a host
    assert {row["core_state"] for row in rows if row["mode"].startswith(("erm", "bier"))} == {"0"}
    headers = {"ssm": "4", "mldp": "4", "dense": "8", "ssm-hitless": "8", "bier": "44"}
    assert {mode: by_mode[mode, "1"]["header_bytes"] for mode in headers} == headers
    assert all(0 < float(row["join_ms"]) < 100 for row in rows)
    limits = {"ssm-hitless": (4, 10), "ssm-standby": (4, 50)}  # a gap of 10 ms is a lost datagram
    for row in rows:
        least, most = limits.get(row["mode"], (5, 500))
        assert least < float(row["repair_ms"]) < most, row
    assert len(list(tmp_path.glob("*.pdf"))) == len(list(tmp_path.glob("*.svg"))) == 11


def test_each_link_and_each_router_fails_in_turn(local):
    folder, done = local

    def members(mode, failed):
        rows = rows_in(folder, "members", mode=mode, failed=failed)
        return [(float(row["outage_ms"]), row["reachable"], row["restored"]) for row in rows]

    assert len(rows_in(folder)) == RUNS
    assert sorted(row["failed"] for row in rows_in(folder, mode="ssm")) == [
        *("r1", "r1 - r4", "r1:eth1 - r2:eth1", "r1:eth2 - r2:eth2"),
        *("r2", "r2 - r3", "r3", "r3 - r4", "r3 - r5", "r4", "r5"),
    ]
    assert members("ssm", "r3 - r5") == [(0, "True", "True"), (1020, "False", "False")]
    assert members("cbt", "r4") == [(1020, "True", "False")] * 2  # the core is gone
    hitless = rows_in(folder, "members", mode="ssm-hitless", reachable="True")
    assert {row["outage_ms"] for row in hitless} == {"0"}
    assert ["ring", "router", "cbt", "5", "2", "2"] in [
        line.split()[:6] for line in done.stdout.splitlines()
    ]
    assert "ring, router failures" in (folder / "outage-cdf.svg").read_text()


def test_a_run_of_a_sweep_is_the_same_as_a_simulation_of_that_failure(local, ring):
    cut = {"at": "2s", "cut": ["r3", "r4"]}
    scenario = SCENARIO | {"events": [*SCENARIO["events"], cut]}

    result = simulate(ring[0], scenario, mode="cbt", rp="r4", overhead=True)

    this_run = {"mode": "cbt", "failed": "r3 - r4"}
    (run,), outages = rows_in(local[0], **this_run), rows_in(local[0], "outages", **this_run)
    durations = [each["duration_ms"] for member in result["members"] for each in member["outages"]]
    assert [float(row["duration_ms"]) for row in outages] == durations != []
    assert int(run["control_bytes"]) == result["control"]["bytes"] > int(run["signalling_bytes"])


def test_a_silent_failure_lasts_until_the_routes_move(ring, tmp_path, monkeypatch):
    monkeypatch.setattr(scenarios, "CAN_FORK", False)  # as on Windows

    compare(*ring, "--modes", "ssm", "--fail", "routers", "--silent", "--out", tmp_path)

    hit = rows_in(tmp_path, "outages", reachable="True")
    assert len(hit) == 2
    assert all(row["start"] == "1" and 50 <= float(row["duration_ms"]) <= 140 for row in hit)
    assert rows_in(tmp_path, "drops", failed=hit[0]["failed"], reason="link-silent")


def test_state_grows_with_the_groups_except_in_the_core_of_erm(tmp_path):
    compare("random:8", "--modes", "dense,erm", "--groups", "1,4", "--seeds", 1, "--out", tmp_path)

    runs = {(row["mode"], int(row["groups"])): row for row in rows_in(tmp_path)}
    assert [runs["dense", n]["multicast_core"] for n in (1, 4)] == ["6", "24"]
    assert [runs["erm", n]["multicast_core"] for n in (1, 4)] == ["0", "0"]
    assert int(runs["erm", 4]["signalling_bytes"]) > int(runs["erm", 1]["signalling_bytes"])
    assert all(row["delivered"] == row["expected"] != "0" for row in runs.values())
    assert "Multicast entries, core routers" in (tmp_path / "state-core.svg").read_text()
    assert (tmp_path / "outages.csv").read_text().startswith("topology,groups,members,mode,seed,")


def test_a_cdf_ends_below_one_by_the_share_that_was_not_restored():
    samples = (0, True), (0, True), (20, True), (300, True), (100, False)
    rows = [{"ms": ms, "back": back} for ms, back in samples]
    plot = Plot("", "", "", ("ms", ""), ("back", ""), "", cumulative=True)

    line = plots._cdf(Figure().subplots(), plot, Table(rows), 0, span=(10, 1000))

    shares = dict(line.get_xydata().tolist())
    assert [shares[x] for x in (10, 20, 300, 1000)] == [0.4, 0.6, 0.8, 0.8]


def test_a_fork_returns_its_error_and_reports_its_death():
    with pytest.raises(BadInput, match="not a group"):
        in_a_fork(lambda: parse_group("10.0.0.1"))
    with pytest.raises(Failure, match="a run was killed"):
        in_a_fork(lambda: signal.raise_signal(signal.SIGKILL))


def test_an_interrupted_sweep_goes_on_without_repeating_a_run(sweep, local, tmp_path):
    with started(LSRD, *sweep, "--out", tmp_path, "-j", "1") as first:
        eventually(lambda: finished(tmp_path), 400)
        first.send_signal(signal.SIGINT)
        assert "Traceback" not in first.stderr.read()  # which ends when its workers have too
        assert first.wait() == 130
    before = finished(tmp_path)
    journal_lines = (tmp_path / "runs.jsonl").read_text().splitlines()[:before]
    runs_before = sum(len(json.loads(line)["tables"]["runs"]) for line in journal_lines)
    with (tmp_path / "runs.jsonl").open("a") as journal:
        journal.write('{"run": "cut sh')

    done = lsrd(*sweep, "--out", tmp_path)

    assert 1 <= before < BOOTS
    assert f"{RUNS} runs, of which {runs_before} are done already" in done.stderr
    assert finished(tmp_path) == BOOTS + 1
    assert tables_in(tmp_path) == tables_in(local[0])


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_csv(sweep, local, tmp_path, monkeypatch):
    from distributed import Client

    for name, value in QUIET_DASK.items():
        monkeypatch.setenv(name, value)
    dask, contact, out = (
        Path(sys.executable).with_name("dask"),
        tmp_path / "contact",
        tmp_path / "out",
    )
    on_loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    on_loopback += ["--scheduler-file", contact]
    worker = [
        dask,
        "worker",
        *on_loopback,
        "--no-nanny",
        "--nthreads",
        "1",
        "--local-directory",
        tmp_path,
    ]
    with (
        started(dask, "scheduler", *on_loopback, "--port", "0"),
        started(*worker, "--name", "doomed") as doomed,
        started(*worker),
        Client(scheduler_file=str(contact), timeout=400) as client,
    ):
        client.wait_for_workers(2, timeout=400)
        workers = client.scheduler_info()["workers"]
        (victim,) = (address for address, each in workers.items() if each["name"] == "doomed")
        address = json.loads(contact.read_text())["address"]
        doomed.send_signal(signal.SIGSTOP)  # so that it cannot finish the runs that it is given
        with started(LSRD, *sweep, "--out", out, "--scheduler", address) as command:
            eventually(lambda: finished(out) and client.processing()[victim], 400)
            assert finished(out) < BOOTS
            doomed.kill()
            assert command.wait() == 0, command.stderr.read()

    assert tables_in(out) == tables_in(local[0])


def test_a_name_stays_text_in_the_csv_the_plots_and_the_page(tmp_path, capsys, recwarn):
    name = "=1+1 <b>$x^$ {0} 東京"
    lab = (PROJECT / "containerlab/line.clab.yml").read_text()
    (tmp_path / "odd.clab.yml").write_text(lab.replace("name: line", f"name: '{name}'"))

    compare(tmp_path / "odd.clab.yml", "--modes", "ssm", "--groups", 1, "--out", tmp_path)

    assert {row["topology"] for row in rows_in(tmp_path)} == {f"'{name}"}
    assert "Warning" not in capsys.readouterr().err
    assert not recwarn
    assert "<b>" not in (tmp_path / "report.html").read_text()
    assert "=1+1 &lt;b&gt;$x^$ {0}" in (tmp_path / "state.svg").read_text()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--modes", "erm3"], 'no multicast mode "erm3"'),
        (["--rp", "r99"], 'has no router "r99"'),
        (["--metric", "distance"], "gives no link a length"),
        (["--edges", "30"], "not a share such as 30%"),
        (["--fail", "lans"], "is not links, routers or links,routers"),
        (["--silent"], "need --fail"),
        (["--fail", "links", "--fail-at", "6s"], "the scenario ends at 6s"),
        (["--fail", "routers", "--seeds", "10000"], "runs are over the limit of 100,000"),
        (["--groups", "10000", "--seeds", "20"], "members in all runs are over the limit"),
        (["--scenario", MESH_FAULTS], "mesh-faults.yml:"),
        (["--scenario", MESH_FAULTS, "--members", "2"], "names its own members"),
        (["--scenario", MESH_FAULTS, "--groups", "2"], 'needs a scenario with a "workload"'),
        (["--scheduler", "bogus://127.0.0.1"], "--scheduler bogus://127.0.0.1: "),
    ],
)
def test_bad_choices_are_refused(words, cause, tmp_path, capsys):
    with pytest.raises(SystemExit, match=r"^2$"):
        sys.exit(main(["compare", "random:5", "--out", str(tmp_path), *words]))
    assert cause in capsys.readouterr().err


def test_a_scheduler_that_is_not_there_is_a_plain_failure(tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"

        done = lsrd("compare", "random:5", "--out", tmp_path, "--scheduler", address, status=1)

    assert done.stderr.endswith(f"no Dask scheduler answers at {address}\n")


def test_a_split_network_is_cut_to_its_largest_part_with_its_hosts():
    topology = from_sketch("h1-r1-lan1-r2-lan2-h2 lan2-r3-h3 r2-frr1-r4")

    kept, notes = preparation.prepare_for_comparison(topology, "hops")

    assert set(kept.nodes) == {"h1", "r1", "lan1", "r2", "lan2", "h2"}
    assert notes[:2] == [
        "routers that are not lsrd are left out, with their hosts: frr1",
        "it is split, so only its largest part is used: 2 of 4 routers",
    ]
    with pytest.raises(BadInput, match="no two lsrd routers"):
        preparation.prepare_for_comparison(from_sketch("r1-frr1-r2"), "hops")


def test_links_without_coordinates_get_the_median_length(public_data):
    geant = read_as_written(str(public_data / "topologies/Geant2012.graphml"))

    kept, notes = preparation.prepare_for_comparison(geant, "distance")

    assert notes == [
        "3 of 61 links have no length, and get the median, 531 km",
        "its links' bandwidths are set aside",
    ]
    assert sum(link.cost == 531 for link in kept.links) >= 3
    assert max(link.cost for link in kept.links) > 2000


def test_the_seed_gives_a_share_of_the_routers_a_host_and_the_rp_is_among_them():
    topology = read_as_written("random:20")

    choices = [
        preparation.hosts_of(preparation.with_random_hosts(topology, 0.3, seed, "r7"))
        for seed in (1, 2)
    ]

    assert all(len(hosts) == 6 and "r7-host" in hosts for hosts in choices)
    assert choices[0] != choices[1]
