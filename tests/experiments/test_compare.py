"""`lsrd compare`, and the sweeps under it."""

import csv
import json
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from lsrd.cli import main
from lsrd.errors import BadInput
from lsrd.experiments import preparation
from lsrd.topology.read import read_as_written
from lsrd.topology.sketch import from_sketch
from tests.command import LSRD, PROJECT, lsrd
from tests.needs import eventually

SWEEP = ["compare", "random:14", "--members", "3", "--seeds", "2"]
RUNS = 2 * 10
QUIET_DASK = {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "10s",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
}
"""Dask's processes otherwise use the CPU to watch themselves, even while they are idle."""


def rows_in(folder):
    with (folder / "runs.csv").open() as file:
        return list(csv.DictReader(file))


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
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    return folder, lsrd(*SWEEP, "--out", folder)


def test_every_mode_serves_the_same_members(local):
    folder, done = local
    rows = rows_in(folder)

    assert len(rows) == RUNS
    assert len(done.stdout.splitlines()) == 1 + 10
    assert {row["served"] for row in rows} == {"1"}
    by_mode = {(row["mode"], row["seed"]): row for row in rows}
    for seed in "12":
        assert by_mode["dense", seed]["tree_cost"] == by_mode["ssm", seed]["tree_cost"]
        assert by_mode["dense", seed]["core_state"] == "10"  # 4 of 14 routers have a host
    assert {row["core_state"] for row in rows if row["mode"].startswith("erm")} == {"0"}
    assert all(0 < float(row["join_ms"]) < 100 for row in rows)
    limits = {"ssm-hitless": (4, 10), "ssm-standby": (4, 50)}  # a gap of 10 ms is a lost datagram
    for row in rows:
        least, most = limits.get(row["mode"], (5, 500))
        assert least < float(row["repair_ms"]) < most, row
    assert len(list(folder.glob("*.pdf"))) == len(list(folder.glob("*.svg"))) == 10


def test_an_interrupted_sweep_goes_on_without_repeating_a_run(local, tmp_path):
    with started(LSRD, *SWEEP, "--out", tmp_path, "-j", "1") as first:
        eventually(lambda: finished(tmp_path) >= 2, 400)
        first.send_signal(signal.SIGINT)
        assert "Traceback" not in first.stderr.read()  # which ends when its workers have too
        assert first.wait() == 130
    before = finished(tmp_path)
    with (tmp_path / "runs.jsonl").open("a") as journal:
        journal.write('{"run": "cut sh')

    done = lsrd(*SWEEP, "--out", tmp_path)

    assert 2 <= before < RUNS
    assert f"{RUNS} runs, of which {before} are done already" in done.stderr
    assert finished(tmp_path) == RUNS + 1
    assert (tmp_path / "runs.csv").read_bytes() == (local[0] / "runs.csv").read_bytes()


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_csv(local, tmp_path, monkeypatch):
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
        with started(LSRD, *SWEEP, "--out", out, "--scheduler", address) as sweep:
            eventually(lambda: finished(out) >= 2 and client.processing()[victim], 400)
            assert finished(out) < RUNS
            doomed.kill()
            assert sweep.wait() == 0, sweep.stderr.read()

    assert (out / "runs.csv").read_bytes() == (local[0] / "runs.csv").read_bytes()


def test_a_name_stays_text_in_the_csv_the_plots_and_the_page(tmp_path):
    name = "=1+1 <b>$x^$ {0} 東京"
    lab = (PROJECT / "containerlab/line.clab.yml").read_text()
    (tmp_path / "odd.clab.yml").write_text(lab.replace("name: line", f"name: '{name}'"))

    done = lsrd(
        "compare",
        tmp_path / "odd.clab.yml",
        "--modes",
        "ssm",
        "--seeds",
        1,
        "--out",
        tmp_path,
    )

    assert [row["topology"] for row in rows_in(tmp_path)] == [f"'{name}"]
    assert "Warning" not in done.stderr
    assert "<b>" not in (tmp_path / "report.html").read_text()
    assert "=1+1 &lt;b&gt;$x^$ {0}" in (tmp_path / "labels.svg").read_text()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--modes", "erm3"], 'no multicast mode "erm3"'),
        (["--rp", "r99"], 'has no router "r99"'),
        (["--metric", "distance"], "gives no link a length"),
        (["--edges", "30"], "not a share such as 30%"),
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

    assert notes == ["3 of 61 links have no length, and get the median, 531 km"]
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
