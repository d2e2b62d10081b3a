"""The fuzzer's targets still run, and their seeds still get past the first checks."""

import pytest

from lsrd.router import wire
from tests.frames import SENDER
from tests.fuzz import routers
from tests.fuzz.sealing import sealed
from tests.fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_accepts_seeds_and_survives_their_halves(name):
    run, seeds = TARGETS[name].run, list(TARGETS[name].seeds())
    some = seeds[:: 1 + len(seeds) // 6]

    assert [seed for seed in some if run(seed)]
    for seed in [b"", *some]:
        run(seed[: len(seed) // 2])


def test_sealing_spoils_no_kind_of_message():
    for message in routers.messages():
        assert wire.decode(sealed(wire.encode(message, SENDER, SENDER))) == message
