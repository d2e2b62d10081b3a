"""Holds what `lsrd compare` and `lsrd reproduce` share.

It runs a study's simulations on local CPUs or on a Dask cluster, shows their progress, and writes
the report.
"""

import os
import sys
import time
import warnings
from argparse import ArgumentParser, Namespace
from functools import partial
from importlib.util import find_spec

from lsrd.cli.arguments import number_between
from lsrd.cli.output import QUIET_TIME, printable
from lsrd.errors import BadInput
from lsrd.experiments.study import Row, Study, Tables
from lsrd.experiments.sweep import Executor, run_locally, sweep


def add_sweep(parser: ArgumentParser) -> None:
    """Add the options that choose where the simulations run."""
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "-j",
        "--jobs",
        type=number_between(1, 1024),
        metavar="N",
        help="parallel runs (default: one for each CPU)",
    )
    where.add_argument("--scheduler", metavar="URL", help="run on this Dask cluster instead")


def run_study(study: Study, args: Namespace) -> tuple[Tables, list[Row]]:
    """Do the runs whose results are not yet in `args.out`, and write the report there.

    Return the tables of results, and the verdict on each claim.
    """
    _need("matplotlib", "plots")
    executor = _choose_executor(args)
    if study.claims:
        _report("The claims, before the run:")
    for claim in study.claims:
        _report(f"  {claim}")
    try:
        args.out.mkdir(parents=True, exist_ok=True)
        (args.out / "runs.jsonl").touch()
    except OSError as error:
        raise BadInput(f"{args.out}: cannot write there: {error.strerror}") from None
    tables = sweep(study.runs, args.out / "runs.jsonl", executor, _Progress())
    from lsrd.experiments.report import write_report  # not before the workers have been forked

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        verdicts = write_report(study, tables, args.out)
    if any("Glyph" in str(each.message) for each in caught):
        _report("note: the font of the PDF plots lacks some letters of the names")
    _report(f"wrote {args.out / 'report.html'}, with the CSV and the plots beside it")
    return tables, verdicts


def _report(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def _choose_executor(args: Namespace) -> Executor:
    if args.scheduler is None:
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
        return partial(run_locally, args.jobs or len(cores) or os.cpu_count() or 1)
    _need("distributed", "dask")
    from lsrd.experiments.cluster import run_on_cluster

    return partial(run_on_cluster, args.scheduler, _report)


def _need(module: str, extra: str) -> None:
    if find_spec(module) is None:
        raise BadInput(f"this needs {module}; install it with `pip install 'lsrd[{extra}]'`")


class _Progress:
    """A callback that prints how many runs are done, and estimates the time left."""

    def __init__(self) -> None:
        self._start = self._printed_at = time.monotonic()
        self._done_at_start: int | None = None

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        if self._done_at_start is None:
            self._done_at_start = done
            _report(f"{total} runs" + f", of which {done} are done already" * bool(done))
        elif sys.stderr.isatty() or done == total or now - self._printed_at > QUIET_TIME:
            self._printed_at, spent = now, now - self._start
            left = spent / (done - self._done_at_start) * (total - done)
            estimate = f", about {left:.0f} s to go" if done < total else ""
            line = f"{done} of {total} runs in {spent:.0f} s{estimate}"
            end = "\r" if sys.stderr.isatty() and done < total else "\n"
            print(line.ljust(60 * sys.stderr.isatty()), end=end, file=sys.stderr, flush=True)
