"""Checks of lsrd with FRR's pimd as a customer's router, which forwards only in the guest's kernel.

test_guest.py runs them there, in this order, in one network. pimd keeps its default timers, except
where a check would have to wait minutes for a takeover.

    a -- pim1 -- r1 ------ r2 -- pim2 -- b
                 |         |
           c -- lan ----- pim3
                 |
           d -- pim4
"""

import signal
from itertools import count

import pytest

from tests.frames import parts
from tests.interop.networks import built
from tests.stories import is_data

SLOW = 20
"""Seconds, for what takes one or two on a real processor."""
RATE = 25

SKETCH = "a-pim1-r1 r1-r2=2 r2-pim2-b r2-pim3-lan r1-lan-c lan-pim4-d"
"""The cost makes pim3 the next hop from pim4 to b."""
RANGES = {"ssm": "232.1", "mldp": "232.9", "dense": "239.0", "shared": "239.1"}
CONFIG = {
    "neighbors": {"priority": 5},  # pim4 has 1, so it is never the DR
    "groups": {
        "232.9.0.0/16": "mldp",
        "239.1.0.0/16": {"mode": "shared", "rp": "10.255.0.2"},
    },
}
PLANES = {"r1": {"dataplane": "ebpf"}, "r2": {"dataplane": "raw"}}
PATHS = {
    "ebpf-to-raw": ["a", "pim1", "r1", "r2", "pim2", "b"],
    "raw-to-ebpf": ["b", "pim2", "r2", "r1", "pim1", "a"],
}
PIM, REGISTER = 103, 1
_numbers = count(1)


@pytest.fixture(scope="module")
def net(record_testsuite_property):
    """The network. What lsrd says in PIM to the sites goes into the report, for tshark to read."""
    with built(SKETCH, config=CONFIG, routers=PLANES, within=3 * SLOW) as net:
        with net.lab.capture(("r1", "pim1"), ("r2", "pim2"), ("r1", "lan")) as capture:
            yield net
        for data in {f.data for f in capture.frames if f.sender in PLANES and is_pim(f.data)}:
            record_testsuite_property("pim", data.hex())


@pytest.fixture(autouse=True)
def _end_streams_and_memberships(net):
    yield
    for stream in net.streams:
        stream.stop()
    for member in net.members:
        net.leave(member)


def new_group(mode):
    return f"{RANGES[mode]}.0.{next(_numbers)}"


def is_pim(frame):
    return frame[12:14] == b"\x08\x00" and frame[23] == PIM


def is_register(frame):
    return is_pim(frame) and parts(frame)[1][20] & 15 == REGISTER


def set_pimd(net, node, *lines):
    """Configure pimd's interface on the LAN."""
    net.lab.frr[node].configure("pimd", f"interface {on_the_lan(net, node).name}", *lines)


def on_the_lan(net, node):
    (link,) = net.lab.links(node, "lan")
    return next(each for each in net.plan.interfaces[node].values() if each.link is link)


def has_join(net, node, group):
    """Whether a neighbour has joined the group at this pimd."""
    interfaces = net.lab.frr[node].show("pimd", "ip pim join").values()
    joins = (join for each in interfaces for join in each.get(group, {}).values())
    return any(join["channelJoinName"] == "JOIN" for join in joins)


def is_joined(net, router, group, source=None):
    """Whether a neighbour has joined a source's tree at this lsrd, or else the shared tree."""
    wanted = source and net.lab.address(source), group, "join"
    rows = net.show(router, "pim-joins")
    return any((row["source"], row["group"], row["state"]) == wanted for row in rows)


def is_native(net, router, group):
    states = ((row["group"], row["state"]) for row in net.show(router, "pim-sources"))
    return (group, "native") in states


def has_spt_bit(net, node, group):
    states = net.lab.frr[node].show("pimd", "ip pim upstream").get(group, {})
    return any(state["sptBit"] for state in states.values())


def senders(net, *links):
    """The nodes that send data on these links, as it is or in Registers, during five datagrams."""
    with net.lab.capture(*links) as capture:
        goal = net.streams[-1].sent + 5
        net.run_until(lambda: net.streams[-1].sent >= goal)
    return {f.sender for f in capture.frames if is_data(f.data) or is_register(f.data)}


def forwarders(net):
    """The routers that send data onto the LAN."""
    return senders(net, ("r1", "lan"), ("pim3", "lan")) - {"lan"}


def assert_each_came_once(net, members, streams):
    """Every datagram so far, from the very first. The streams go on."""
    sent = [stream.sent for stream in streams]
    net.flows_to(*members, within=SLOW)
    for member, stream, total in zip(members, streams, sent, strict=True):
        assert member.heard(stream).first == 0, member.group
        assert [each for each in member.missing(stream) if each < total] == [], member.group
        assert not member.duplicates, member.group


def assert_quiet_after_leaving(net, members, *links):
    for member in members:
        net.leave(member)
    net.run(2)  # pimd's last member queries, before which nothing can change
    net.run_until(lambda: not senders(net, *links), SLOW)
    assert not senders(net, *links)


@pytest.mark.parametrize("path", PATHS.values(), ids=PATHS)
def test_ssm_streams_cross_ssm_and_mldp_cores_from_site_to_site(net, path):
    source, first_hop, ingress, egress, last_hop, receiver = path
    groups = [new_group("ssm"), new_group("mldp")]
    members = [net.join(receiver, group, source=source) for group in groups]
    net.run_until(lambda: all(has_join(net, first_hop, group) for group in groups), SLOW)

    streams = [net.stream(source, group, rate=RATE) for group in groups]
    net.flows_to(*members, within=SLOW)

    assert all(parts(frame)[0] for _, frame in net.carried(ingress, egress, datagrams=3))
    assert_each_came_once(net, members, streams)
    assert_quiet_after_leaving(net, members, (first_hop, ingress), (egress, last_hop))


@pytest.mark.parametrize("path", PATHS.values(), ids=PATHS)
def test_any_source_streams_cross_dense_and_shared_cores_from_site_to_site(net, path):
    """The datagrams fill the MTU, so their Registers come in fragments."""
    source, first_hop, ingress, egress, last_hop, receiver = path
    groups = [new_group("dense"), new_group("shared")]
    members = [net.join(receiver, group) for group in groups]
    net.run_until(lambda: all(is_joined(net, egress, group) for group in groups), SLOW)

    with net.lab.capture((first_hop, ingress)) as capture:
        streams = [net.stream(source, group, rate=RATE, size=1472) for group in groups]
        net.flows_to(*members, within=SLOW)
    net.run_until(lambda: all(is_joined(net, egress, each, source) for each in groups), SLOW)

    assert any(is_register(each.data) for each in capture.frames)
    net.run_until(lambda: all(is_native(net, ingress, group) for group in groups), SLOW)
    with net.lab.capture((first_hop, ingress)) as capture:
        assert_each_came_once(net, members, streams)
    assert not any(is_register(each.data) for each in capture.frames)
    assert_quiet_after_leaving(net, members, (first_hop, ingress), (egress, last_hop))


def elect(net, winner):
    set_pimd(net, "pim3", f"ip pim drpriority {9 if winner == 'pim3' else 2}")
    name, address = on_the_lan(net, "pim3").name, str(on_the_lan(net, winner).address)

    def pimd_agrees():
        state = net.lab.frr["pim3"].show("pimd", f"ip pim interface {name}")[name]
        return state["drAddress"] == address

    def lsrd_agrees():
        return (winner == "pim3") == any(
            row["dr"] and row["address"] == address for row in net.show("r1", "neighbors")
        )

    net.run_until(lambda: pimd_agrees() and lsrd_agrees(), SLOW)


def stream_to_the_lan(net):
    group = new_group("ssm")
    member = net.listen("c", group, source="b")
    net.run_until(lambda: has_join(net, "pim2", group), SLOW)
    stream = net.stream("b", group, rate=RATE)
    net.flows_to(member, within=SLOW)
    return member, stream


@pytest.mark.parametrize("winner", ["r1", "pim3"])
def test_only_the_winner_of_the_election_delivers(net, winner):
    elect(net, winner)

    member, stream = stream_to_the_lan(net)

    assert forwarders(net) == {winner}
    assert_each_came_once(net, [member], [stream])


def assert_one_forwarder_remains(net, winner, members):
    def has_outcome():
        outcomes = ((row["group"], row["winner"]) for row in net.show("r1", "asserts"))
        return (str(members[0].group), str(on_the_lan(net, winner).address)) in outcomes

    net.run_until(lambda: has_outcome() and forwarders(net) == {winner}, SLOW)
    net.flows_to(*members, within=SLOW)
    doubled = [each.duplicates for each in members]

    assert forwarders(net) == {winner}
    net.flows_to(*members, within=SLOW)
    assert [each.duplicates for each in members] == doubled


def test_lsrd_wins_an_assert_with_the_better_route(net):
    """r1 delivers to c as the DR, and then pim4 asks pim3 for the same stream."""
    elect(net, "r1")
    net.reload("r1", {"pim": {"assert-preference": 0}})  # as pimd's; r1's address is the higher
    member, stream = stream_to_the_lan(net)

    beyond = net.join("d", stream.group, source="b")

    assert_one_forwarder_remains(net, "r1", [member, beyond])


def test_pimd_wins_an_assert_with_the_better_route(net):
    """pim3 forwards to pim4, and then c asks r1, the DR, for the same stream."""
    elect(net, "r1")
    net.reload("r1", {"pim": {"assert-preference": 110}})
    group = new_group("ssm")
    beyond = net.join("d", group, source="b")
    slow = net.stream("b", group, rate=1)
    for _ in range(3 * SLOW):  # pimd cannot assert until its check, every 31 s, has seen data
        if has_spt_bit(net, "pim3", group):
            break
        net.run(1)
    slow.stop()
    net.stream("b", group, rate=RATE)

    member = net.join("c", group, source="b")

    assert_one_forwarder_remains(net, "pim3", [member, beyond])


def test_lsrd_takes_over_when_pimd_dies(net):
    set_pimd(net, "pim3", "ip pim hello 1 3")
    elect(net, "r1")
    elect(net, "pim3")  # so lsrd has had a Hello with the short hold time
    member, _ = stream_to_the_lan(net)

    net.lab.frr["pim3"].stop("pimd", signal.SIGKILL)

    net.run_until(lambda: forwarders(net) == {"r1"}, SLOW)
    net.flows_to(member, within=SLOW)
    assert not member.duplicates


def test_pimd_takes_over_when_lsrd_dies(net):
    """A new DR in pimd forwards only from the next report on, so pim3 must query more often."""
    net.lab.frr["pim3"].switch_on()
    net.lab.wait_ready(SLOW)
    set_pimd(net, "pim3", "ip igmp query-max-response-time 10", "ip igmp query-interval 3")
    elect(net, "r1")
    member, _ = stream_to_the_lan(net)

    net.kill("r1")

    net.run_until(lambda: forwarders(net) == {"pim3"}, SLOW)
    net.flows_to(member, within=SLOW)
    assert not member.duplicates
