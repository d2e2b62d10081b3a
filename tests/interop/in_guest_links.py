"""Checks of one small lab's links: impaired by netem, and carrying batches and BIER.

test_guest.py runs them.
"""

import socket
import subprocess
from contextlib import ExitStack

import pytest

from lsrd.lab.lab import Lab
from lsrd.scenario.overlays import with_configs
from lsrd.topology.plan import Plan
from lsrd.topology.sketch import from_sketch
from lsrd.traffic import PORT, Listener, Sender
from tests.daemon.test_batching import UDP_SEGMENT, port, row, tap, waiting
from tests.lab import test_impairments as checks
from tests.lab.test_impairments import net  # noqa: F401
from tests.needs import tool
from tests.stories import Live

CONFIG = {"dataplane": "ebpf", "batching": True, "groups": {"239.6.0.0/16": "bier"}}


@pytest.fixture(scope="module")
def shared():
    plan = Plan(with_configs(from_sketch(checks.SKETCH), CONFIG, {}))
    with Lab(plan) as lab, Live(lab) as network:
        lab.wait_ready(60)
        yield network


def test_netem_delays_a_link_and_no_relay_runs(net):  # noqa: F811
    checks.test_delays_add_up_along_a_tree_and_keep_the_carrier(net)

    with net.lab.inside("r1"):
        assert "delay 20ms" in subprocess.check_output([tool("tc"), "qdisc"], text=True)
    assert net.lab.impairments.relay is None


@pytest.mark.parametrize(("group", "is_whole"), [("239.5.0.1", True), ("239.6.0.1", False)])
def test_a_batch_crosses_the_core_whole_unless_in_bier(net, group, is_whole):  # noqa: F811
    sent, heard = [bytes([number]) * 1472 for number in range(10)], []
    with ExitStack() as net.undo:
        with net.lab.inside("h1"):
            member = net.undo.enter_context(Listener(group, PORT)).socket
        with net.lab.inside("src"):
            sender = net.undo.enter_context(Sender(group, PORT)).socket
        sender.connect((group, PORT))
        net.run_until(lambda: row(net, "r1", "r2")["sends_batches"])
        net.run_until(lambda: sender.send(b"probe") and list(waiting(member)), 20)
        net.settle()
        lengths = tap(net, "r2", "r1")

        for data in sent:
            sender.send(data)
        sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 1472)
        sender.send(b"".join(sent))

        member.setblocking(False)
        net.run_until(
            lambda: heard.extend(e for e in waiting(member) if e != b"probe") or len(heard) >= 20
        )
        assert heard == 2 * sent
        assert (max(lengths()) > 2000) == is_whole
        assert row(net, "r1", "src")["gathers"]


def test_an_interface_is_tapped_for_a_programs_first_datagram(net):  # noqa: F811
    def taps():
        with net.lab.inside("r1"):
            return subprocess.check_output([tool("tc"), "filter", "show", "dev", edge, "egress"])

    edge, member = port(net, "r1", "src"), net.listen("h1", "239.5.0.2")
    assert b"lsrd" not in taps()
    with net.lab.inside("h1"):
        listener = Listener(member.group, PORT + 1)
    with listener, net.lab.inside("r1"), Sender(member.group, PORT + 1, interface=edge) as sender:
        sender.socket.sendto(b"first", (str(member.group), PORT + 1))

        listener.socket.settimeout(20)
        assert listener.socket.recv(99) == b"first"
    assert b"lsrd" in taps()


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
    """These come last, since the last one leaves the core link shaped."""
    check(net)
