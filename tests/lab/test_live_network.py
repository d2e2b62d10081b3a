"""These tests check that the losses of a live scenario do not depend on the CPU load."""

import signal

import pytest

from lsrd.errors import BadInput
from lsrd.lab.live_network import play_in_running_lab
from tests.stories import built

pytestmark = pytest.mark.live


@pytest.fixture(scope="module")
def net():
    with built("raw", "src-r1-h1") as network:
        yield network


def stalled_stream(net, group):
    """Return a member and a stream, whose five datagrams wait in r1 while r1 is frozen."""
    member = net.listen("h1", group)
    first = net.stream("src", group, count=5, rate=1000)
    net.run_until(lambda: member.tally.received == first.count)
    net.lab.signal_daemon("r1", signal.SIGSTOP)
    stream = net.stream("src", group, count=5, rate=1000)
    net.run_until(lambda: not stream.running)
    return member, stream


def test_a_leave_does_not_lose_the_datagrams_that_are_on_their_way(net, monkeypatch):
    monkeypatch.setattr("lsrd.lab.live_network.DRAIN", 30)  # however long this test is held up
    member, _ = stalled_stream(net, "239.1.1.1")

    net.leave(member)
    net.lab.signal_daemon("r1", signal.SIGCONT)
    net.drain(0)

    assert member.tally.received == 10
    assert member.delivered == member.expected


def test_datagrams_that_never_come_are_still_lost_after_a_leave(net):
    member, stream = stalled_stream(net, "239.1.1.2")

    net.leave(member)
    net.drain(0)
    net.lab.signal_daemon("r1", signal.SIGCONT)

    assert member.missing(stream) == list(range(5))


def test_what_a_late_member_misses_before_its_first_datagram_is_told_apart(net):
    net.stream("src", "239.1.1.3", rate=200)
    net.run_until(lambda: any(row["group"] == "239.1.1.3" for row in net.show("r1", "trees")))
    net.lab.silence("src", "r1")  # with `loss`, a late relay would pass what it reads afterward
    net.settle()  # r1 now holds no datagram, neither for a label nor in its socket
    member = net.join("h1", "239.1.1.3")
    net.run_until(lambda: member.expected > 5)  # the last may not have been sent yet
    net.lab.set_link("src", "r1", up=True, reroute=False)
    net.flows_to(member)
    at_first = member.missed_while_joining

    net.cut("src", "r1")
    goal = member.expected + 5
    net.run_until(lambda: member.expected > goal)
    net.repair("src", "r1")
    net.flows_to(member)

    assert member.missed_while_joining == at_first >= 5
    assert member.expected - member.delivered >= at_first + 5


def test_a_workload_plays_in_a_lab_and_its_outages_are_marked(net):
    text = """
duration: 1.5s
workload: {groups: 2, members: 2, first-group: 232.7.7.1, start: 200ms, rate: 50}
events: [{at: 1s, cut: [r1, h1], silent: true}, {at: 1.5s, repair: [r1, h1]}]
"""
    result = play_in_running_lab(net.lab, bool, "w.yml", text, seed=3)

    assert (result["mode"], result["seed"], result["control"]) == ("ssm", 3, None)
    assert len(result["members"]) == 2
    for member in result["members"]:
        assert member["source"]
        assert member["delivered"] > 0
        assert any(each["lost"] > 1 and not each["reachable"] for each in member["outages"])
    with pytest.raises(BadInput, match=r"workload: .* over a lab's limit of 500"):
        play_in_running_lab(net.lab, bool, "w.yml", "workload: {groups: 200}")
