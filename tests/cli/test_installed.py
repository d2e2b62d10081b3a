"""These tests install lsrd outside the checkout, and run it as root and as an ordinary user.

It is built and run with the lowest version of each library that it allows. All other tests use the
newest.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from zipfile import ZipFile

import pytest

from tests import lowest
from tests.command import PROJECT, footprint, lsrd, lsrd_json
from tests.needs import eventually, lacks, tool

pytestmark = pytest.mark.live

NOBODY = {"user": 65534, "group": 65534, "extra_groups": []}
PIP = sys.executable, "-m", "pip", "--quiet"


@pytest.fixture(scope="module")
def outside():
    """A folder that any user can read, with a copy of the project under git."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        junk = shutil.ignore_patterns(".*", "__pycache__", "*.o", "dist")
        shutil.copytree(PROJECT, folder / "source", ignore=junk)
        git = [tool("git"), "-C", folder / "source", "-c", "user.name=t", "-c", "user.email=t@t"]
        for words in ["init"], ["add", "."], ["commit", "-m", "all"]:
            subprocess.run([*git, *words], check=True, capture_output=True)
        yield folder


@pytest.fixture(scope="module")
def build(outside):
    """A function that runs a command with the build tools, which are slow to install, at hand."""
    tools, requires = outside / "tools", lowest.FOR_BUILDING
    subprocess.run([*PIP, "install", "--no-compile", "--target", tools, *requires], check=True)
    environment = os.environ | {"PYTHONPATH": str(tools)}
    return lambda *words: subprocess.run(words, env=environment, check=True)


@pytest.fixture(scope="module")
def wheel(outside, build):
    """The wheel, built from the source distribution as it would be for a package index."""
    build(sys.executable, "-m", "build", "--no-isolation", outside / "source")
    return next(outside.glob("source/dist/*.whl"))


@pytest.fixture(scope="module")
def from_a_wheel(outside, wheel):
    """The arguments that make `lsrd()` run the installed wheel.

    It uses the system's Python, since another may be in a home folder that other users cannot read.
    """
    python, folder = Path("/usr/bin/python3"), outside / "venv"
    is_new = "import sys; sys.exit(sys.version_info < (3, 11))"
    if not python.exists() or subprocess.run([python, "-c", is_new]).returncode:
        lacks(f"Python 3.11 or later as {python}")
    subprocess.run([python, "-m", "venv", "--without-pip", folder], check=True)
    pip = [*PIP, "--python", folder / "bin/python", "install", "--no-compile", wheel]
    pip += lowest.FOR_RUNNING
    subprocess.run(pip, check=True, umask=0o022)  # root's first run compiles what is used
    environment = {"PATH": "/usr/bin:/bin", "TMPDIR": os.environ["TMPDIR"]}
    return {"program": [folder / "bin/lsrd"], "cwd": "/", "env": environment}


def test_the_lowest_libraries_read_every_shipped_config(from_a_wheel, outside):
    read_all = "import sys; from lsrd.cli import main; "
    read_all += "sys.exit(any(main(['check', each]) for each in sys.argv[1:]))"
    python = [from_a_wheel["program"][0].with_name("python"), "-c", read_all]
    configs = sorted(outside.glob("source/configs/*.yml"))

    lsrd(*configs, **from_a_wheel | {"program": python})

    assert any("\nreservations:" in each.read_text() for each in configs)


def test_git_gives_the_same_package_as_an_index(outside, build, wheel, tmp_path):
    def contents(path):
        with ZipFile(path) as archive:
            return {each.filename: each.CRC for each in archive.infolist()}

    url = f"git+file://{outside}/source"
    build(*PIP, "wheel", "--no-build-isolation", "--no-deps", "--wheel-dir", tmp_path, url)

    assert contents(tmp_path / wheel.name) == contents(wheel)


@pytest.mark.parametrize(("user", "plane"), [({}, "the eBPF plane"), (NOBODY, "the raw plane")])
def test_the_demo_passes_and_leaves_nothing(from_a_wheel, user, plane):
    before = footprint()

    story = lsrd("demo", **from_a_wheel, **user).stdout

    assert plane in story
    assert "MPLS Z / MPLS" in story
    assert len(story.splitlines()) <= 24
    assert footprint() <= before


@pytest.mark.parametrize("user", [{}, NOBODY])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_demo_leaves_nothing(from_a_wheel, user, number):
    how, before = from_a_wheel | user, footprint()
    with subprocess.Popen([*how.pop("program"), "demo"], stdout=-1, stderr=-1, **how) as demo:
        next(line for line in demo.stdout if b"Real UDP" in line)
        demo.send_signal(number)
        assert demo.stderr.read() == b""

    if number == signal.SIGINT:
        assert (demo.returncode, footprint() - before) == (130, set())
    eventually(lambda: footprint() <= before)


def test_where_namespaces_are_forbidden_the_demo_runs_in_virtual_time(from_a_wheel, tmp_path):
    forbid = 'echo 0 >/proc/sys/user/max_user_namespaces; exec setpriv --bounding-set -all "$@"'
    caged = [tool("unshare"), "-Ur", "sh", "-c", forbid, "sh", *from_a_wheel["program"]]

    story = lsrd("demo", "-w", tmp_path / "demo.pcapng", program=caged).stdout

    assert "In virtual time" in story
    assert b"MPLS" in subprocess.check_output([tool("tshark"), "-Vr", tmp_path / "demo.pcapng"])
    findings = {row["what"]: row["problem"] for row in lsrd_json("doctor", program=caged)}
    assert "sysctl user.max_user_namespaces" in findings["labs"]
    assert findings["a broker in labs"] == "it needs labs"
    assert "needs root" in findings["daemon on the eBPF plane"]


def test_an_ordinary_user_works_in_a_lab_across_commands(from_a_wheel, outside):
    user, before = from_a_wheel | NOBODY, footprint()
    try:
        status = lsrd_json("lab", "up", outside / "source/containerlab/mesh.clab.yml", **user)
        assert {node["dataplane"] for node in status["nodes"]} == {"raw", None}
        lsrd("lab", "link", "r5", "r6", "down", **user)
        eventually(lambda: "Hello" in lsrd("lab", "capture", "h1", "-c", 1, **user).stdout, 30)
        show = "lab", "exec", "r6", "lsrd", "show"
        eventually(lambda: "eth1" not in lsrd(*show, "neighbors", **user).stdout)

        how = dict(user)
        listen = [
            *how.pop("program"),
            *["lab", "exec", "h3", "lsrd", "listen", "239.1.1.1", "-c", "5", "-t", "20"],
        ]
        with subprocess.Popen(listen, stdout=-1, stderr=-1, **how) as listener:
            listener.stderr.readline()
            eventually(lambda: "239.1.1.1" in lsrd(*show, "groups", **user).stdout)
            lsrd(*["lab", "exec", "src", "lsrd", "send", "239.1.1.1", "-c", "15"], **user)
            assert b"received 5, lost 0, duplicates 0" in listener.stdout.read()
    finally:
        lsrd("lab", "down", **user)
    assert footprint() <= before


def test_an_ordinary_user_gets_the_sysctls_of_a_node(from_a_wheel, outside):
    user, path = from_a_wheel | NOBODY, outside / "sysctls.clab.yml"
    sysctls = "{net.ipv4.conf.all.force_igmp_version: 2, net.ipv4.no_such_thing: 1}"
    path.write_text(f"topology:\n nodes:\n  h: {{labels: {{lsrd.role: host}}, sysctls: {sysctls}}}")
    read = "lab", "exec", "h", "cat", "/proc/sys/net/ipv4/conf/all/force_igmp_version"
    try:
        assert "h: net.ipv4.no_such_thing is not set" in lsrd("lab", "up", path, **user).stdout
        assert lsrd(*read, **user).stdout == "2\n"
    finally:
        lsrd("lab", "down", **user)


def test_an_ordinary_user_runs_frr_in_a_lab(from_a_wheel, outside):
    tool("vtysh")
    user, before = from_a_wheel | NOBODY, footprint()
    try:
        lsrd("lab", "up", outside / "source/containerlab/mixed.clab.yml", **user)
        ask = "lab", "exec", "frr1", "vtysh", "-c", "show mpls ldp neighbor"
        eventually(lambda: lsrd(*ask, **user).stdout.count("OPERATIONAL") == 2)
    finally:
        lsrd("lab", "down", **user)
    assert footprint() <= before
