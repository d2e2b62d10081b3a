"""Tests SSM beside routers that speak PIM without labels. The tests play those routers."""

from ipaddress import IPv4Address

import pytest

from lsrd.services.neighbors.messages import FOREVER, Hello
from lsrd.services.pim.messages import Join, JoinPrune, TreeName
from tests.frames import datagram, frame, parts
from tests.modes.test_ssm import GROUP, joined, lsg, stacks, toward

LAN = "src-r1 r1-lancore r2-lancore r3-lancore r4-lancore r2-h1"


class Plain:
    """A plain PIM router, which takes a node's place on its link to `other`."""

    def __init__(self, net, node, other):
        if node in net.routers:
            net.stop(node)
        self.port = net.ports[node][toward(net, node, other)]
        self.port.receive = self._receive
        self.address = self.port.attachment.address
        self.frames, self.heard = [], []

    def greet(self, hold_time=FOREVER):
        self.port.send_message(Hello(self.address, hold_time, generation=1, priority=1))
        return self

    def join(self, upstream, tree):
        self.port.send_message(JoinPrune(self.address, upstream, 210, joins=(Join(tree),)))

    def prune(self, upstream, tree):
        self.port.send_message(JoinPrune(self.address, upstream, 210, prunes=(tree,)))

    def _receive(self, port, payload):
        if isinstance(payload, bytes):
            self.frames.append(payload)
        elif isinstance(getattr(payload, "message", None), JoinPrune):
            self.heard.append(payload.message)


def address(net, node, other):
    return net.plan.interfaces[node][toward(net, node, other)].address


def streaming(net):
    stream = net.stream("src", GROUP, rate=100)
    return TreeName(stream.source, stream.group)


def test_a_plain_join_is_served_with_plain_ip_even_if_it_outruns_its_hello(virtual):
    net = virtual("src-r1-r2-r3")
    plain, tree = Plain(net, "r3", "r2"), streaming(net)

    plain.join(address(net, "r2", "r3"), tree)
    net.run(1)
    assert not net.show("r2", "lsg")
    plain.greet()
    net.run_until(lambda: plain.frames, within=0.1)

    assert (plain.frames[0][:3], parts(plain.frames[0])[0]) == (b"\x01\x00\x5e", [])
    plain.prune(address(net, "r2", "r3"), tree)
    assert net.run_until(lambda: not net.show("r1", "lsg")) < 0.05


def test_a_plain_upstream_gets_a_plain_join_and_its_data_gets_a_label(virtual):
    net = virtual("src-r1-r2-r3-h1")
    plain = Plain(net, "r1", "r2").greet()
    member = net.join("h1", GROUP, source="src")
    net.run_until(lambda: plain.heard)
    assert plain.heard[0].upstream == plain.address
    assert plain.heard[0].joins == (Join(TreeName(member.source, member.group)),)

    with net.watching("r2", "r3") as frames:
        plain.port.send(frame(datagram(member.source, GROUP)))
        net.run_until(lambda: frames)

    assert stacks(frames) == {(lsg(net, "r3")["in_label"],)}


def test_a_lan_has_plain_ip_while_a_plain_router_is_on_it(virtual):
    net = virtual(LAN)
    member, tree = joined(net, "h1"), streaming(net)
    assert stacks(net.carried("r1", "lancore")) == {(lsg(net, "r2")["in_label"],)}

    plain = Plain(net, "r3", "lancore").greet()
    plain.join(address(net, "r1", "lancore"), tree)
    net.run_until(lambda: lsg(net, "r2")["in_label"] is None)
    net.flows_to(member)
    frames = net.carried("r1", "lancore", datagrams=10)
    assert (len(frames), stacks(frames)) == (10, {()})

    plain.greet(hold_time=0)
    net.run_until(lambda: lsg(net, "r2")["in_label"])
    net.flows_to(member)
    assert stacks(net.carried("r1", "lancore")) == {(lsg(net, "r2")["in_label"],)}
    assert member.duplicates == 0
    assert member.tally.lost <= 2


def test_a_prune_on_a_lan_waits_to_be_overridden(virtual):
    net = virtual(LAN)
    one, other = Plain(net, "r3", "lancore").greet(), Plain(net, "r4", "lancore").greet()
    r1, tree = address(net, "r1", "lancore"), streaming(net)
    one.join(r1, tree)

    one.prune(r1, tree)
    net.run(2.5)
    assert net.carried("r1", "lancore")
    other.join(r1, tree)
    net.run(10)
    assert net.carried("r1", "lancore")

    other.prune(r1, tree)
    assert 3 <= net.run_until(lambda: not net.show("r1", "lsg")) < 3.1


def test_another_routers_prune_is_overridden(virtual):
    net = virtual(LAN, {"ssm": {"join-interval": "60s"}})
    upstream, other = Plain(net, "r1", "lancore").greet(), Plain(net, "r3", "lancore").greet()
    member = net.join("h1", GROUP, source="src")
    tree = TreeName(member.source, member.group)
    net.run(10)
    upstream.heard.clear()

    other.prune(upstream.address, tree)

    net.run_until(lambda: any(Join(tree) in each.joins for each in upstream.heard), within=0.1)


def test_a_host_cannot_join_by_pim(virtual):
    net = virtual("src-r1-r2-h1")
    host = Plain(net, "h1", "r2").greet()

    host.join(address(net, "r2", "h1"), streaming(net))
    net.run_until(lambda: net.drops("r2")["label-on-edge"])

    assert not net.show("r2", "lsg")
    assert not net.carried("r1", "r2")


def test_a_prune_that_is_lost_on_a_plain_lan_is_repeated(virtual):
    net = virtual(LAN, {"ssm": {"join-interval": "60s"}})
    Plain(net, "r3", "lancore").greet()
    join = {"source": str(streaming(net).root), "group": GROUP}
    net.reload("r2", {"ssm": {"joins": [join]}})
    net.run_until(lambda: net.show("r1", "lsg"))

    net.set_loss(1)
    net.reload("r2", {"ssm": {"joins": []}})
    net.run(0.02)
    net.set_loss(0)

    assert 3 <= net.run_until(lambda: not net.show("r1", "lsg")) < 3.6


def test_a_join_never_shortens_the_hold_time_of_an_earlier_one(virtual):
    net = virtual("src-r1-r2")
    plain, tree = Plain(net, "r2", "r1").greet(), streaming(net)
    for hold_time in 210, 10:
        plain.port.send_message(
            JoinPrune(plain.address, address(net, "r1", "r2"), hold_time, (Join(tree),))
        )
    net.streams[0].stop()
    net.run(1)

    assert 208 < net.run_until(lambda: not net.show("r1", "lsg"), within=300) < 210


@pytest.mark.parametrize(("sketch", "is_obeyed"), [("src-r1-r2", True), (LAN, False)])
def test_a_join_to_all_zeros_is_obeyed_only_on_a_point_to_point_link(virtual, sketch, is_obeyed):
    net = virtual(sketch)
    plain = Plain(net, "r2", "r1" if is_obeyed else "lancore").greet()

    plain.join(IPv4Address("0.0.0.0"), streaming(net))
    net.run(1)

    assert bool(plain.frames) == is_obeyed


@pytest.mark.parametrize("is_overridden", [False, True])
def test_a_prune_that_takes_effect_on_a_lan_is_echoed(virtual, is_overridden):
    net = virtual(LAN)
    leaver, other = Plain(net, "r3", "lancore").greet(), Plain(net, "r4", "lancore").greet()
    upstream, tree = address(net, "r1", "lancore"), streaming(net)
    leaver.join(upstream, tree)
    net.run(1)

    leaver.prune(upstream, tree)
    net.run(2)
    if is_overridden:
        other.join(upstream, tree)
    net.run(2)

    echoes = [(each.upstream, each.prunes) for each in other.heard if each.address == upstream]
    assert echoes == ([] if is_overridden else [(upstream, (tree,))])
