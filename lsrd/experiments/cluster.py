"""Runs an experiment's simulations on a Dask cluster, for the option `--scheduler`.

If a worker is lost, Dask's scheduler gives its unfinished runs to another.
"""

import socket
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError

from distributed import Client, KilledWorker, as_completed
from distributed.comm import get_address_host_port

from lsrd.errors import BadInput, Failure
from lsrd.experiments.journal import Result, code_digest
from lsrd.experiments.study import Run
from lsrd.experiments.sweep import execute

_CONNECT_TIME = 10


def run_on_cluster(
    address: str, say: Callable[[str], None], runs: Mapping[str, Run]
) -> Iterator[tuple[str, Result]]:
    """Yield each run's key and result as the run finishes."""
    try:  # try a plain socket first, since a Client that fails to start also fails to close
        socket.create_connection(get_address_host_port(address), _CONNECT_TIME).close()
        client = Client(address, timeout=_CONNECT_TIME, set_as_default=False)
    except (ValueError, TypeError, OverflowError, NotImplementedError):
        raise BadInput(f"--scheduler {address}: write it as tcp://HOST:8786") from None
    except OSError:
        raise Failure(f"no Dask scheduler answers at {address}") from None
    with client:
        if not client.nthreads():
            say(f"the scheduler at {address} has no worker yet; waiting for one")
        keys = {
            client.submit(execute, run, code_digest(), key=key): key for key, run in runs.items()
        }
        try:
            for future in as_completed(keys, loop=client.loop):
                yield keys[future], future.result()
        except (CancelledError, OSError):
            raise Failure(f"lost the scheduler at {address}; the same command goes on") from None
        except KilledWorker:
            raise Failure("one run has ended several workers; they may lack memory") from None
        except ImportError as error:
            raise Failure(f"a worker lacks lsrd: {error}") from None
