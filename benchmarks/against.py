"""Compares the forwarding rate of this checkout's data planes with those of another revision."""

import copyreg
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.hop import Hop
from benchmarks.hops import PLACES, SIZES, Row, rate, tree
from benchmarks.peers import Ready, Table
from benchmarks.turns import ratio, take_turns, typical
from lsrd.errors import Failure
from lsrd.forwarding.entry import Branch

PLANES = "ebpf", "raw"
FAN_OUTS = 1, 4, 16
ROUNDS = 41

_PROJECT = Path(__file__).resolve().parent.parent
_PROGRAM = "lsrd/dataplane/ebpf/forward.o"


def built(undo: ExitStack, revision: str) -> Path:
    """Return a folder that has the revision's compiled package and its benchmarks."""
    source = Path(revision).resolve()
    if (source / _PROGRAM).exists():
        return source
    folder = Path(undo.enter_context(TemporaryDirectory()))
    if not (source / "pyproject.toml").exists():
        source, archive = folder / "source", folder / "source.tar"
        _run("git", "-C", _PROJECT, "archive", "--prefix", "source/", "--output", archive, revision)
        _run("tar", "-C", folder, "-xf", archive)
    _run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", folder / "built", source)
    (folder / "built/benchmarks").symlink_to(source / "benchmarks")
    return folder / "built"


def python_of(folder: Path) -> str:
    """Return a checkout's own Python, which has its entry points, or else the running one."""
    own = folder / ".venv/bin/python"
    return str(own) if own.exists() else sys.executable


def _run(*command: str | Path) -> None:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise Failure(f"cannot build that revision: {done.stderr.strip()}")


def _without_defaults(branch: Branch) -> tuple[Callable[[], Branch], tuple[()]]:
    """Pickle only the fields that a branch uses, since an older revision lacks the newer ones."""
    defaults = Branch._field_defaults.items()
    return partial(Branch, **dict(branch._asdict().items() - defaults)), ()


def _serve(folder: Path, plane: str, table: Table, ready: Ready) -> None:
    """In a forked process, import all anew from `folder`, and forward with one of its planes."""
    copyreg.pickle(Branch, _without_defaults)
    pickled = pickle.dumps(table)
    for name in list(sys.modules):
        if name.partition(".")[0] in ("lsrd", "benchmarks"):
            del sys.modules[name]
    sys.path.insert(0, str(folder))
    assert Path(import_module("lsrd").__path__[0]).parent == folder
    import_module("benchmarks.peers").PEERS[plane](pickle.loads(pickled), ready)


def tables(*words: str) -> Iterator[list[Row]]:
    """The first word is a git revision or a checkout. Any others choose among the planes."""
    if not words or not set(words[1:]) <= set(PLANES):
        raise Failure("name a git revision or a checkout, and then perhaps ebpf or raw")
    revision, *planes = words
    cases = list(product(PLACES, FAN_OUTS))
    trees = {case: tree(number, *case) for number, case in enumerate(cases)}
    with ExitStack() as undo:
        folders = {"theirs": built(undo, revision), "ours": _PROJECT}
        for plane in planes or PLANES:
            hops = {
                side: Hop(undo, plane, list(trees.values()), partial(_serve, folder, plane))
                for side, folder in folders.items()
            }
            rows: list[Row] = []
            for (place, fan_out), size in product(cases, SIZES):
                entry = trees[place, fan_out]
                contenders = {side: rate(hops[side], plane, [entry], size, 1) for side in hops}
                rounds = take_turns(contenders, ROUNDS)
                rows.append(
                    {
                        "plane": plane,
                        "place": place,
                        "fan-out": fan_out,
                        "bytes": size,
                        f"{revision}, frames/s": typical(rounds, "theirs"),
                        "this tree, relative": ratio(rounds, "ours", "theirs"),
                    }
                )
            yield rows
