"""The checks of impaired links, on a kernel that has netem. test_guest.py runs them."""

import subprocess

import pytest

from lsrd.lab.lab import Lab
from lsrd.topology.plan import Plan
from lsrd.topology.sketch import from_sketch
from tests.lab import test_impairments as checks
from tests.lab.test_impairments import net  # noqa: F401
from tests.needs import tool
from tests.stories import Live


@pytest.fixture(scope="module")
def shared():
    with Lab(Plan(from_sketch(checks.SKETCH)), {"dataplane": "ebpf"}) as lab, Live(lab) as network:
        lab.wait_ready(60)
        yield network


def test_netem_delays_a_link_and_no_relay_runs(net):  # noqa: F811
    checks.test_delays_add_up_along_a_tree_and_keep_the_carrier(net)

    with net.lab.inside("r1"):
        assert "delay 20ms" in subprocess.check_output([tool("tc"), "qdisc"], text=True)
    assert net.lab.impairments.relay is None


@pytest.mark.parametrize(
    "check",
    [
        checks.test_jitter_reorders_and_loses_nothing,
        checks.test_loss_is_within_its_binomial_range_for_each_segment_of_a_batch,
        checks.test_a_link_fails_silently_in_one_direction_until_it_is_brought_up,
        checks.test_a_capture_has_each_frame_once_in_both_directions,
        checks.test_a_delayed_frame_still_takes_its_reserved_class,
    ],
)
def test_netem_does_as_the_relay_does(net, check):  # noqa: F811
    check(net)
