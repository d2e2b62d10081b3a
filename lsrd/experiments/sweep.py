"""Runs all of an experiment's simulations in parallel, and gathers their rows into tables.

Runs that the journal already has are skipped. The results are the same on local processes as on a
Dask cluster.
"""

import gc
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

from lsrd.core.gc_tuning import collecting_afterward
from lsrd.errors import Failure
from lsrd.experiments.journal import Journal, Result, code_digest, key_of
from lsrd.experiments.study import Run, Table, Tables

Executor = Callable[[Mapping[str, Run]], Iterator[tuple[str, Result]]]
"""Performs runs, and yields each one's key and result in any order."""

_ONE_AT_A_TIME = threading.Lock()
"""A Dask worker has several threads. Parallel runs in them would share the codecs' caches, and
would be no faster.
"""


def sweep(
    runs: list[Run], journal: Path, executor: Executor, progress: Callable[[int, int], None]
) -> Tables:
    """Perform the runs that the journal lacks, and return the tables with rows in run order."""
    by_key = {key_of(run): run for run in runs}
    done = Journal(journal, set(by_key))
    finished = sum(by_key[key].size for key in done.results)
    progress(finished, total := sum(run.size for run in by_key.values()))
    if missing := {key: run for key, run in by_key.items() if key not in done.results}:
        for key, result in executor(missing):
            done.add(key, result)
            progress(finished := finished + by_key[key].size, total)
    tables: dict[str, Table] = {}
    for key, run in by_key.items():
        for name, rows in done.results[key].items():
            tables.setdefault(name, Table([])).rows.extend(run.columns | row for row in rows)
    return tables


def execute(run: Run, digest: str) -> Result:
    """Perform one run in a worker, which must have the same code as the caller."""
    if digest != code_digest():
        raise Failure("a worker has another version of lsrd; install the same one on all")
    with _ONE_AT_A_TIME, collecting_afterward():
        return run.function(**run.columns, **run.more)


def run_locally(jobs: int, runs: Mapping[str, Run]) -> Iterator[tuple[str, Result]]:
    """Yield each run's key and result, from a pool of `jobs` processes."""
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(min(jobs, len(runs)), initializer=_set_up_worker)
    try:
        keys = {pool.submit(_execute_locally, run, code_digest()): key for key, run in runs.items()}
        for future in as_completed(keys):
            yield keys[future], future.result()
    except BrokenProcessPool:
        hint = "if memory ran out, try a lower --jobs. The same command goes on from here"
        raise Failure(f"a worker was killed; {hint}") from None
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        pool.shutdown(cancel_futures=True)


def _execute_locally(run: Run, digest: str) -> Result:
    """Perform one run, and exempt what outlives it, such as modules, from later collections."""
    result = execute(run, digest)
    gc.freeze()
    return result


def _set_up_worker() -> None:
    """Make a worker ignore Ctrl-C, which its parent handles, and exit when the parent does."""

    def follow() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    gc.freeze()  # or the collection after each run would look through all that was imported
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow, daemon=True).start()
