"""Finds out whether labs work on this machine, for `lsrd doctor` and `lsrd demo`.

Each check builds a tiny lab in a child process, so that the caller's own namespaces do not change.
"""

import os
import sys
from collections.abc import Callable

from lsrd.errors import Failure


def lab_problem() -> str | None:
    """Return why this user cannot build labs here, with the fix, or None if labs work."""
    return _trial(_wire)


def frr_lab_problem() -> str | None:
    """Return why a lab cannot run FRR's daemons, or None if it can."""
    return _trial(lambda: _run("frr1-h1", mqtt=False))


def broker_lab_problem() -> str | None:
    """Return why a lab cannot run Mosquitto, or None if it can."""
    return _trial(lambda: _run("h1-h2", mqtt=True))


def _trial(build: Callable[[], None]) -> str | None:
    """Call `build` in a child process, and return the text of its failure, if any."""
    if sys.platform != "linux":
        return "labs are made of Linux's network namespaces; use a Linux VM or container"
    reader, writer = os.pipe()
    if (child := os.fork()) == 0:
        status = 1
        try:
            os.write(writer, _failure_of(build).encode())
            status = 0
        finally:
            os._exit(status)
    os.close(writer)
    with os.fdopen(reader) as pipe:
        reason = pipe.read()
    if status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]):
        return f"a trial lab ended with status {status}; `lsrd lab up` will show why"
    return reason or None


def _failure_of(build: Callable[[], None]) -> str:
    from lsrd.lab.privilege import gain_privilege

    try:
        gain_privilege()
        build()
    except (Failure, OSError) as error:
        return str(error)
    return ""


def _wire() -> None:
    from lsrd.lab.wiring import Wiring
    from lsrd.topology.plan import Plan
    from lsrd.topology.sketch import from_sketch

    wiring = Wiring(Plan(from_sketch("r1-lan")))
    wiring.make_namespaces()
    wiring.connect()


def _run(sketch: str, mqtt: bool) -> None:
    from lsrd.lab.lab import Lab
    from lsrd.topology.ospf import with_routing
    from lsrd.topology.plan import Plan
    from lsrd.topology.sketch import from_sketch

    with Lab(Plan(with_routing(from_sketch(sketch), "ospf")), mqtt=mqtt) as lab:
        lab.wait_ready()
