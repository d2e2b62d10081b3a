"""This module fetches all that the Dockerfile needs, so that podman can build it with no network.

Every download is made by this machine's own debootstrap, apt and pip, and is kept for the next run.
"""

import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from lsrd.errors import Failure
from tests.command import PROJECT

RELEASE, PYTHON = "bookworm", (3, 11)
"""The Dockerfile's Debian release, and the Python that it has."""


def base_system(cache: Path) -> Path:
    """Return the root folder of a minimal Debian, which stands in for the base image."""
    root = cache / RELEASE
    if not root.exists():
        unfinished = _emptied(cache / "unfinished")
        subprocess.run(
            ["debootstrap", "--variant=minbase", RELEASE, unfinished],
            stdout=subprocess.DEVNULL,
            check=True,
        )
        for package in unfinished.glob("var/cache/apt/archives/*.deb"):
            package.unlink()
        unfinished.rename(root)
    return root


def mounts(cache: Path) -> list[str]:
    """Return the options of `podman build` that point apt and pip at the downloads."""
    (cache / "sources.list").write_text("deb [trusted=yes] file:/mnt/packages ./\n")
    (cache / "pip.conf").write_text("[global]\nno-index = true\nfind-links = /mnt/wheels\n")
    places = {
        _packages(cache): "/mnt/packages",
        _wheels(cache): "/mnt/wheels",
        cache / "sources.list": "/etc/apt/sources.list",
        cache / "pip.conf": "/etc/pip.conf",
    }
    return [f"--volume={source}:{target}:ro" for source, target in places.items()]


def _packages(cache: Path) -> Path:
    """Return an apt repository of the packages that the Dockerfile installs."""
    dockerfile = (PROJECT / "Dockerfile").read_text().replace("\\\n", " ")
    names = re.findall("--no-install-recommends([^&]*)", dockerfile)[0].split()
    folder, root = cache / "packages", base_system(cache)
    if not _holds(folder, names):
        _emptied(folder)
        options = {
            "Dir": root,
            "Dir::State::status": root / "var/lib/dpkg/status",
            "Dir::Cache::archives": folder,
            "APT::Sandbox::User": "root",
        }
        apt = ["apt-get", "-qq", *(f"-o{name}={value}" for name, value in options.items())]
        subprocess.run([*apt, "update"], check=True)
        install = "install", "--download-only", "--no-install-recommends"
        subprocess.run([*apt, *install, *names], check=True)
        with (folder / "Packages").open("w") as index:
            subprocess.run(["dpkg-scanpackages", "."], cwd=folder, stdout=index, check=True)
        _record(folder, names)
    return folder


def _wheels(cache: Path) -> Path:
    """Return a folder with the wheels that building lsrd and installing `lsrd[all]` need."""
    if sys.version_info[:2] != PYTHON:
        raise Failure("the image's wheels must be fetched by Python 3.11; make .venv with that")
    settings = tomllib.loads((PROJECT / "pyproject.toml").read_text())
    extras = settings["project"]["optional-dependencies"]
    names = [*settings["build-system"]["requires"], *settings["project"]["dependencies"]]
    names += [each for extra in extras.keys() - {"all", "test"} for each in extras[extra]]
    folder = cache / "wheels"
    if not _holds(folder, names):
        pip = sys.executable, "-m", "pip", "--quiet"
        subprocess.run([*pip, "wheel", "--wheel-dir", _emptied(folder), *names], check=True)
        _record(folder, names)
    return folder


def _holds(folder: Path, names: list[str]) -> bool:
    record = folder / "requested"
    return record.exists() and record.read_text().splitlines() == sorted(names)


def _record(folder: Path, names: list[str]) -> None:
    (folder / "requested").write_text("\n".join(sorted(names)))


def _emptied(folder: Path) -> Path:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder
