"""Runs pytest in the guest. Imports are slow there, so it and the labs' daemons share theirs."""

import gc
import sys

from lsrd.lab.launcher import import_daemon
from tests.fork_server import forked_launchers

if __name__ == "__main__":
    gc.set_threshold(100_000)
    import_daemon()
    with forked_launchers(from_this_process=True):
        import pytest  # after the fork, since the daemons have no use for it

        sys.exit(pytest.main())
