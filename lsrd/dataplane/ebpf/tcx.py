"""Keeps lsrd's eBPF program ahead of other tcx programs, which Linux has had since 6.6.

A tcx program runs before every tc filter, and hides the frame from them unless it returns TCX_NEXT.
So on an interface that has one, lsrd's program is attached by tcx too, in first place. That
attachment ends with the daemon, while the filter stays.
"""

import logging
import os
from contextlib import suppress

from lsrd.clock import Clock, Timer
from lsrd.dataplane.ebpf import libbpf
from lsrd.dataplane.ebpf.libbpf import Program

log = logging.getLogger("lsrd.dataplane")

CHECK_INTERVAL = 1.0
"""Seconds between two polls. The kernel sends no notification when a tcx program is attached."""


class TcxLinks:
    """Polls interfaces for other tcx programs, and attaches lsrd's program before them."""

    def __init__(self, clock: Clock, program: Program) -> None:
        self._program = program
        self._names: dict[int, str] = {}
        """The interfaces that are watched, by index."""
        self._links: dict[int, int] = {}
        """The descriptor of lsrd's tcx link on each interface that has one."""
        self._logged: dict[int, list[int]] = {}
        """The other programs that were last logged for each interface."""
        self._timer = Timer(clock, self._check_all)

    def add(self, index: int, name: str) -> None:
        self._names[index] = name
        self._check(index)
        if not self._timer.running:
            self._timer.start(CHECK_INTERVAL)

    def remove(self, index: int) -> None:
        self._names.pop(index, None)
        self._logged.pop(index, None)
        self._unlink(index)

    def close(self) -> None:
        self._timer.stop()
        for index in list(self._names):
            self.remove(index)

    def _check_all(self) -> None:
        for index in self._names:
            self._check(index)
        self._timer.start(CHECK_INTERVAL)

    def _check(self, index: int) -> None:
        attached = libbpf.tcx_programs(index)
        others = [each for each in attached if each != self._program.id]
        if others and attached[0] == self._program.id:
            return
        self._unlink(index)
        if not others:
            return
        try:
            self._links[index] = libbpf.link_tcx_first(self._program, index)
            outcome = "lsrd now runs first, and passes on only the frames that it does not forward"
        except OSError as error:
            outcome = f"lsrd cannot run first ({error.strerror}), so streams may be lost"
        if self._logged.get(index) != others:
            self._logged[index] = others
            programs = ", ".join(map(describe, others))
            log.warning("%s has the tcx program %s; %s", self._names[index], programs, outcome)

    def _unlink(self, index: int) -> None:
        if index in self._links:
            os.close(self._links.pop(index))


def describe(program_id: int) -> str:
    """Return a program's id as text, with its name if this process has CAP_SYS_ADMIN."""
    with suppress(OSError):
        return f"{libbpf.program_name(program_id)} (id {program_id})"
    return f"with id {program_id}"
