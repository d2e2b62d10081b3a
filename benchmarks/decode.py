"""Compares the speed of this checkout's `lsrd decode` with that of another revision."""

import json
import resource
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.against import built, python_of
from benchmarks.hops import Row
from benchmarks.turns import ratio, take_turns, typical
from lsrd.errors import Failure
from lsrd.sim import simulate

ROUNDS = 3
FORMS = {"one line": (), "JSON": ("--json",)}
# Every link of a network from its start, with the election, LDP, a flood, prunes and a repair.
TOPOLOGY = "random:20"
SCENARIO = {
    "duration": "20s",
    "config": {"igmp": {"advertisement-interval": "0s"}},  # older revisions call those IGMP
    "events": [
        {"join": [f"r{number}-host" for number in (3, 7, 11, 15, 19)]},
        {"at": "1s", "stream": "r1-host", "rate": 100, "size": 1316},
        {"at": "10s", "power-off": "r10"},
    ],
}

_PROJECT = Path(__file__).resolve().parent.parent


def _rate(folder: Path, capture: Path, options: tuple[str, ...], lines: list[bytes]) -> float:
    """Return the frames for each CPU second of the whole command, and keep what it prints."""
    command = python_of(folder), "-m", "lsrd", "decode", str(capture), *options
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    output = subprocess.check_output(command, cwd=folder)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    lines[:] = output.splitlines()
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return len(lines) / seconds


def _differs(theirs: bytes, ours: bytes) -> bool:
    """Tell whether two lines differ by more than the JSON fields that this checkout adds."""
    if not theirs.startswith(b"{"):
        return theirs != ours
    return not json.loads(theirs).items() <= json.loads(ours).items()


def tables(*words: str) -> Iterator[list[Row]]:
    """The first word is a git revision or a checkout. A second names a capture to decode."""
    if len(words) not in (1, 2):
        raise Failure("name a git revision or a checkout, and then perhaps a capture")
    revision, *own_capture = words
    with ExitStack() as undo:
        folders = {"theirs": built(undo, revision), "ours": _PROJECT}
        if own_capture:
            capture = Path(own_capture[0]).resolve()
        else:
            capture = Path(undo.enter_context(TemporaryDirectory())) / "run.pcapng"
            with capture.open("wb") as file:
                simulate(TOPOLOGY, SCENARIO, capture=file)
        rows: list[Row] = []
        for form, options in FORMS.items():
            lines: dict[str, list[bytes]] = {side: [] for side in folders}
            contenders = {
                side: partial(_rate, folder, capture, options, lines[side])
                for side, folder in folders.items()
            }
            rounds = take_turns(contenders, ROUNDS)
            rows.append(
                {
                    "form": form,
                    "frames": len(lines["ours"]),
                    f"{revision}, frames/s": typical(rounds, "theirs"),
                    "this tree, relative": ratio(rounds, "ours", "theirs"),
                    "lines that differ": sum(map(_differs, lines["theirs"], lines["ours"])),
                }
            )
        yield rows
