"""Tests the helper process that forks a lab's daemons."""

import signal

import pytest

from lsrd.lab.lab import Lab
from lsrd.topology.plan import Plan
from lsrd.topology.sketch import from_sketch


@pytest.mark.live
def test_a_daemon_ends_however_soon_after_its_start_it_is_stopped():
    with Lab(Plan(from_sketch("r1-h1")), daemons=False) as lab:
        for _ in range(20):
            lab.start_daemon("r1")

            assert lab.stop_daemon("r1") in (-signal.SIGTERM, 0)
