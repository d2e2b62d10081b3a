"""Tests mLDP with other implementations: replayed captures of freeRtr, and faulty peers."""

from dataclasses import replace
from ipaddress import IPv4Address, IPv4Interface
from itertools import pairwise

import pytest
from scapy.layers.inet import IP, TCP
from scapy.utils import rdpcap

import lsrd_codecs as c
from lsrd.core.host import NextHop
from lsrd.router import wire
from lsrd.services.ldp import messages as m
from lsrd.services.ldp.multipoint import MbbStatus, MultipointFec, MultipointType, generic_id
from lsrd.services.ldp.status import Status
from lsrd.sim import from_sketch
from lsrd.sim.tcp import VirtualStreams
from tests.frames import datagram, frame, parts
from tests.modes.test_mldp import R1, lsp, multipoint_fecs, reasons
from tests.modes.test_plain_pim import Plain
from tests.stories import Virtual

CODEC = wire.stream_codec(m.PORT)
ABOVE, BELOW, SOURCE, GROUP = "10.0.2.2", "10.0.2.3", "192.0.2.10", "232.1.1.1"
ADDRESSES = {
    ("r2", "eth2"): ABOVE,
    ("r3", "eth1"): BELOW,
    ("r2", "eth3"): "10.0.3.2",
    ("r3", "eth2"): "10.0.3.3",
    ("src", "eth1"): SOURCE,
}
P2MP, MP2MP, MBB = 0x0508, 0x0509, 0x050A
FEC = MultipointFec(MultipointType.P2MP, IPv4Address(R1), generic_id(1234))


def network(foreign, sketch="src-r1-r2-r3-h1", **config):
    """Build a network with the captures' addresses, and stop the daemon of the foreign node."""

    def numbered(end):
        address = ADDRESSES.get((end.node, end.interface))
        return replace(end, addresses=(IPv4Interface(f"{address}/24"),)) if address else end

    topology = from_sketch(sketch)
    links = tuple(replace(each, a=numbered(each.a), b=numbered(each.b)) for each in topology.links)
    routers = {"r2": {"router-id": ABOVE}, "r3": {"router-id": BELOW}}
    config = {"groups": {GROUP: {"mode": "mldp", "root": "source"}}} | config
    net = Virtual(replace(topology, links=links), config=config, routers=routers, convergence=0)
    net.stop(foreign)
    net.run(16)
    net.foreign_streams = VirtualStreams(net._exchange, foreign, net.ports[foreign])
    return net


class ForeignPeer:
    """Plays the LDP session of a router without PIM. Its LSR id is its address on the link."""

    def __init__(self, net, node, interface, lsrd=None):
        self.net, self.port, self.heard = net, net.ports[node][interface], []
        self.id = m.LdpId(self.port.attachment.address)
        self.lsrd = m.LdpId(net.plan.router_ids[lsrd or self.port.peer.attachment.node])
        self.connection = None

    def connect(self, hello=None):
        streams, us = self.net.foreign_streams, self.id.router
        streams.listen(m.PORT, self)
        self.port.send(
            hello or wire.encode(m.LdpHello(us, self.id, 15, us), self.port.attachment.mac, None)
        )
        if us > self.lsrd.router:
            self.connection = streams.connect(us, self.lsrd.router, m.PORT, self)
        self.net.run(0.01)

    def open(self, *capabilities, addresses=None, **more):
        self.connect()
        opening = m.Initialization(self.lsrd, 180, capabilities=capabilities, **more)
        self.say(opening, m.KeepAlive(), m.Addresses(addresses or (self.id.router,)))
        return self

    def say(self, *messages):
        self.write(CODEC.write(m.Pdu(self.id, messages)))

    def write(self, data):
        for pdu in CODEC.reader()(data):
            self.connection.send(pdu)
        self.net.run(0.02)

    def received(self):
        """Return the multipoint messages and error Notifications since the last call."""
        heard, self.heard = self.heard, []
        return [
            replace(each, id=0)
            for each in heard
            if isinstance(each, m.Notification)
            or (isinstance(each, m.LabelMessage) and isinstance(each.fecs[0], MultipointFec))
        ]

    def data(self, one, other):
        """Return the labels and MACs of the data frames that were sent to this peer."""
        frames = (data for sender, data in self.net.carried(one, other, 3) if sender == one)
        return {(data[:6], data[12:14].hex(), parts(data)[0][0][0]) for data in frames}

    def on_open(self): ...

    def on_data(self, pdu):
        self.heard += [each for p in CODEC.reader()(CODEC.write(pdu)) for each in p.messages]

    def on_close(self, error):
        self.connection = None

    def on_connection(self, connection):
        self.connection = connection
        return self


class FreeRtr(ForeignPeer):
    """Replays one side of the captures, byte for byte. Only p2mp.pcap has the session's start."""

    def __init__(self, net, node, interface, folder):
        super().__init__(net, node, interface)
        self._folder = folder
        hello = next(each for each in self._frames("p2mp") if c.LDPHello in each)
        self.connect(self._from_us(bytes(hello)))
        for each in self._frames("p2mp"):
            if TCP in each and c.LDP in each and c.FECTLV not in each:
                self.write(each[c.LDP].original)

    def play(self, capture, kind):
        for each in self._frames(capture):
            if kind in each:
                self.write(each[c.LDP].original)

    def send_data(self, capture, label):
        """Replay its packets, with our label in place of the other freeRtr's."""
        for each in rdpcap(str(self._folder / f"{capture}.pcap")):
            if c.Shim in each:
                each[c.Shim].label = label
                self.port.send(self._from_us(self.port.peer.attachment.mac + bytes(each)[6:]))
        self.net.run(0.02)

    def _frames(self, capture):
        frames = rdpcap(str(self._folder / f"{capture}.pcap"))
        return [each for each in frames if IP in each and each[IP].src == str(self.id.router)]

    def _from_us(self, data):
        return data[:6] + self.port.attachment.mac + data[12:]


@pytest.fixture
def captures(public_data):
    return public_data / "mldp"


def is_gone(net):
    entries = [row for r in net.running() for row in net.show(r, "trees") if row["owner"] == "mldp"]
    return not (entries or any(net.show(router, "mldp") for router in net.running()))


def test_freertr_as_the_leaf_of_a_p2mp_lsp(captures):
    net = network("r3", groups={"239.9.0.0/16": {"mode": "mldp", "root": R1, "lsp-id": 1234}})
    leaf = FreeRtr(net, "r3", "eth1", captures)

    leaf.play("p2mp", c.LDPLabelMapping)
    net.stream("src", "239.9.1.1")
    assert lsp(net, "r2", root=R1, lsp_id=1234)["downstream"][0]["label"] == 588960
    assert leaf.data("r2", "r3") == {(leaf.port.attachment.mac, "8847", 588960)}

    leaf.play("p2mp", c.LDPLabelWithdraw)
    assert leaf.received() == [m.Release((FEC,))]
    assert not net.show("r2", "mldp")
    assert not net.carried("r1", "r2")


def test_freertr_as_a_leaf_that_names_the_source_as_the_root(captures):
    net = network("r3")
    leaf = FreeRtr(net, "r3", "eth1", captures)

    leaf.play("in-band-ipv4", c.LDPLabelMapping)
    stream = net.stream("src", GROUP)
    assert lsp(net, "r1", root=SOURCE, source=SOURCE, group=GROUP)["role"] == "root"
    assert leaf.data("r2", "r3") == {(leaf.port.attachment.mac, "8847", 448258)}

    stream.stop()
    net.run(0.02)
    leaf.play("in-band-ipv4", c.LDPLabelWithdraw)
    assert [type(each) for each in leaf.received()] == [m.Release]
    assert is_gone(net)


def test_freertr_as_an_mp2mp_leaf_that_leaves_without_releasing_its_upward_label(captures):
    ranges = {"239.9.0.0/16": {"mode": "mldp", "root": R1, "lsp-id": 5678, "type": "mp2mp"}}
    net = network("r3", groups=ranges)
    leaf, member = FreeRtr(net, "r3", "eth1", captures), net.listen("src", "239.9.1.1")

    leaf.play("mp2mp", c.LDPLabelMapping)
    (upward,) = leaf.received()
    assert (type(upward), upward.fecs[0].kind, upward.mbb) == (
        m.Mapping,
        MultipointType.MP2MP_UP,
        None,
    )
    with net.watching("r1", "src") as frames:
        leaf.port.send(frame(datagram("10.9.9.9", member.group), [upward.label]))
        net.run(0.02)
    assert len(frames) == 1
    net.stream("src", member.group)
    assert leaf.data("r2", "r3") == {(leaf.port.attachment.mac, "8847", 819248)}

    leaf.play("mp2mp", c.LDPLabelWithdraw)
    assert not net.show("r2", "mldp")
    assert upward.label not in [row["label"] for row in net.show("r2", "trees")]
    leaf.play("mp2mp", c.LDPLabelRelease)
    assert [(type(each), each.fecs[0].kind) for each in leaf.received()] == [
        (m.Release, MultipointType.MP2MP)
    ]


def test_freertr_upstream_of_an_in_band_leaf_whose_release_comes_late(captures):
    net = network("r2")
    above = FreeRtr(net, "r2", "eth2", captures)
    theirs = next(p for p in rdpcap(str(captures / "in-band-ipv4.pcap")) if c.LDPLabelMapping in p)

    net.leave(net.listen("h1", GROUP, source="src"))
    net.run_until(lambda: is_gone(net))
    net.listen("h1", GROUP, source="src")
    above.play("in-band-ipv4", c.LDPLabelRelease)

    first, withdraw, second = above.received()
    assert first.fecs == second.fecs == CODEC.reader()(bytes(theirs[c.LDP]))[0].messages[0].fecs
    assert (withdraw, first.mbb) == (m.Withdraw(first.fecs, first.label), None)
    assert lsp(net, "r3")["state"] == "up"
    with net.watching("r3", "h1") as frames:
        above.send_data("in-band-ipv4", second.label)
    assert [data[30:34] for _, data in frames] == [IPv4Address(GROUP).packed] * 3


def test_freertr_upstream_of_an_mp2mp_leaf(captures):
    net = network("r2")
    above = FreeRtr(net, "r2", "eth2", captures)
    ranges = {"mode": "mldp", "root": R1, "lsp-id": 5678, "type": "mp2mp"}

    net.reload("r3", {"groups": {"239.9.1.1": ranges}})
    net.run(0.01)
    above.play("mp2mp", c.LDPLabelMapping)
    stream = net.stream("h1", "239.9.1.1")
    assert above.data("r3", "r2") == {(above.port.attachment.mac, "8847", 111488)}

    stream.stop()
    net.reload("r3", {"groups": {"239.9.1.1": "dense"}})
    net.run(0.01)
    above.play("mp2mp", c.LDPLabelRelease)
    mapping, withdraw, release, answer = above.received()
    assert withdraw == m.Withdraw(mapping.fecs, mapping.label)
    assert release == m.Release((mapping.fecs[0].upward,), 111488)
    assert answer == m.Release(release.fecs)  # freeRtr withdraws the upward label as well
    assert not net.show("r3", "mldp")


def test_a_router_with_another_lsr_id_on_each_link_is_two_peers(captures):
    net = network("r3", "src-r1-r2-r3 r2-r3")
    first = FreeRtr(net, "r3", "eth1", captures)
    second = ForeignPeer(net, "r3", "eth2").open(P2MP, MP2MP)

    first.play("p2mp", c.LDPLabelMapping)
    second.say(m.Mapping((FEC,), 99))
    first.play("p2mp", c.LDPLabelWithdraw)

    (entry,) = (row for row in net.show("r2", "trees") if row["owner"] == "mldp")
    assert [(way["interface"], way["labels"]) for way in entry["out"]] == [("eth3", [99])]


STATIC = {"lsps": [{"root": R1, "lsp-id": 1234}]}


def test_a_peer_without_the_capability_is_never_sent_a_multipoint_fec():
    net = network("r2", mldp=STATIC)
    above = ForeignPeer(net, "r2", "eth2").open(MP2MP, MBB)
    assert reasons(net, "r3") == ["no-capability"]

    above.say(m.Mapping((FEC,), 99), m.Withdraw((FEC,), 99))

    assert [(each.status, each.fec) for each in above.received()] == [
        (Status.UNKNOWN_FEC, None)
    ] * 2


def test_a_peer_that_lists_only_its_loopback_is_known_by_the_source_of_its_hellos():
    net = network("r2", mldp=STATIC)

    above = ForeignPeer(net, "r2", "eth2").open(P2MP, addresses=(IPv4Address("10.9.9.9"),))

    assert above.received() == [m.Mapping((FEC,), lsp(net, "r3")["in_label"])]


def test_among_several_routers_a_gateway_counts_once_it_is_in_an_address_list():
    net = network("r2", "src-r1-r2-lancore r3-lancore r4-lancore r3-h1", mldp=STATIC)
    Plain(net, "r4", "lancore").greet()
    gateway = IPv4Address("10.9.9.9")
    net.router("r3").host.routes.lookup = lambda _: (NextHop("eth1", gateway),)
    net.router("r3").on_routes_changed()
    above = ForeignPeer(net, "r2", "eth2", lsrd="r3").open(P2MP)
    assert (reasons(net, "r3"), above.received()) == (["no-address"], [])

    above.say(m.Addresses((gateway,)))

    assert above.received() == [m.Mapping((FEC,), lsp(net, "r3")["in_label"])]


def test_an_opaque_value_that_a_peers_pdus_cannot_hold_is_not_sent():
    net = network("r2", mldp={"lsps": [{"root": R1, "opaque": "aa" * 200}]})
    above = ForeignPeer(net, "r2", "eth2").open(P2MP, max_pdu=256)
    assert (reasons(net, "r3"), above.received()) == (["too-long"], [])


def test_the_upstreams_own_mapping_is_kept_and_not_used():
    net = network("r2")
    above = ForeignPeer(net, "r2", "eth2").open(P2MP, MBB)

    above.say(m.Mapping((FEC,), 99, mbb=MbbStatus.REQUEST))
    assert (reasons(net, "r3"), above.received()) == (["loop"], [])

    net.reload("r3", {"mldp": STATIC})
    net.run(6)
    assert [type(each) for each in above.received()] == [m.Mapping]
    assert [row["out"] for row in net.show("r3", "trees") if row["owner"] == "mldp"] == [[]]


def test_a_notification_about_a_mapping_refuses_that_lsp_alone():
    net = network("r2", mldp={"lsps": [{"root": R1, "lsp-id": n} for n in (1, 2)]})
    above = ForeignPeer(net, "r2", "eth2").open(P2MP)
    first, second = (each for each in above.heard if multipoint_fecs(each))

    above.say(
        m.Notification(Status.LDP_MP_STATUS, False, first.id, first.type),
        m.Notification(Status.UNKNOWN_FEC, False, second.id, second.type),
    )

    assert reasons(net, "r3") == [None, "refused"]
    assert lsp(net, "r3", lsp_id=2)["detail"] == f'{ABOVE} answered the label with "unknown FEC"'
    net.run(5)
    assert reasons(net, "r3") == [None, None]
    assert [each.fecs[0].lsp_id for each in above.received()] == [1, 2, 2]


@pytest.mark.parametrize(("null", "pushed"), [(0, [0]), (2, [2]), (3, [])])
def test_a_leaf_may_give_a_null_label(null, pushed):
    net = network("r3")

    ForeignPeer(net, "r3", "eth1").open(P2MP).say(m.Mapping((FEC,), null))

    (entry,) = (row for row in net.show("r2", "trees") if row["owner"] == "mldp")
    assert [way["labels"] for way in entry["out"]] == [pushed]


def ack(label):
    return m.Notification(Status.LDP_MP_STATUS, False, mbb=MbbStatus.ACK, fec=FEC, label=label)


@pytest.mark.parametrize("answers", [True, False])
def test_the_old_upstream_serves_until_the_new_one_acks_or_time_runs_out(answers):
    net = network("r2", "src-r1-r2-r3-h1 r3-r4-r5-r1")
    net.reload("r3", {"mldp": STATIC})
    router = net.router("r3")
    router.host.routes.lookup = lambda address: (
        NextHop("eth3", net.ports["r4"]["eth1"].attachment.address),
    )
    router.on_routes_changed()
    above = ForeignPeer(net, "r2", "eth2").open(P2MP, MBB)
    old = lsp(net, "r3")

    del router.host.routes.lookup
    router.on_routes_changed()
    net.run(1)
    (mapping,) = above.received()
    above.say(ack(mapping.label + 1))
    assert mapping.mbb is MbbStatus.REQUEST
    assert lsp(net, "r3") == old | {"state": "waiting", "moving_to": ABOVE}

    above.say(ack(mapping.label)) if answers else net.run(4)
    net.run(0.3)
    assert (lsp(net, "r3")["upstream"], lsp(net, "r3")["in_label"]) == (ABOVE, mapping.label)
    assert not net.show("r4", "mldp")


def test_a_request_is_acknowledged_only_once_the_lsp_reaches_the_root():
    net = network("r3")
    leaf = ForeignPeer(net, "r3", "eth1").open(P2MP, MBB)
    net.cut("r1", "r2")

    leaf.say(m.Mapping((FEC,), 99, mbb=MbbStatus.REQUEST))
    assert leaf.received() == []
    net.repair("r1", "r2")
    net.run(0.1)

    assert leaf.received() == [ack(99)]


def test_a_new_label_replaces_the_old_and_a_wildcard_withdraws_it():
    net = network("r3")
    leaf = ForeignPeer(net, "r3", "eth1").open(P2MP)

    leaf.say(m.Mapping((FEC,), 99), m.Mapping((FEC,), 100), m.Withdraw((FEC,), 99))
    assert leaf.received() == [m.Release((FEC,), 99)] * 2
    assert lsp(net, "r2")["downstream"][0]["label"] == 100

    leaf.say(m.Withdraw((m.FecElement.WILDCARD,)))
    assert is_gone(net)


def test_a_strangers_branches_go_with_its_session():
    net = network("r3")
    leaf = ForeignPeer(net, "r3", "eth1").open(P2MP)
    leaf.say(m.Mapping((FEC,), 99))
    assert not is_gone(net)

    leaf.connection.close()
    net.run(0.02)

    assert is_gone(net)


class Refuser(ForeignPeer):
    """A passive peer that sends its Hellos, and ends every session in one way."""

    def __init__(self, net, last_words):
        super().__init__(net, "r2", "eth2")
        self.last_words, self.calls, self.configuration = last_words, [], 1
        net.foreign_streams.listen(m.PORT, self)

    def greet_for(self, seconds):
        for _ in range(seconds):
            hello = m.LdpHello(self.id.router, self.id, 15, configuration=self.configuration)
            self.port.send_message(hello)
            self.net.run(1)

    def on_data(self, pdu):
        if isinstance(pdu.messages[0], m.Initialization):
            self.calls.append(self.net.now)
            if words := self.last_words(self):
                self.connection.send(m.Pdu(self.id, words))
            self.connection.close()


SHUTDOWN = m.Notification(Status.SHUTDOWN, fatal=True)


@pytest.mark.parametrize("status", [Status.SHUTDOWN, Status.REJECTED_NO_HELLO])
def test_a_rejected_initialization_is_tried_again_after_15_s_and_at_last_after_120(status):
    peer = Refuser(network("r2"), lambda _: (m.Notification(status, fatal=True),))

    peer.greet_for(360)

    assert [round(b - a) for a, b in pairwise(peer.calls)] == [15, 30, 60, 120, 120]


@pytest.mark.parametrize(
    "last_words",
    [lambda _: (), lambda peer: (m.Initialization(peer.lsrd, 180), m.KeepAlive(), SHUTDOWN)],
    ids=["it hangs up", "it ends each session at once"],
)
def test_sessions_that_keep_failing_are_backed_off_too(last_words):
    peer = Refuser(network("r2"), last_words)

    peer.greet_for(120)

    assert 5 <= len(peer.calls) <= 8


def test_a_new_configuration_sequence_number_ends_the_back_off():
    peer = Refuser(network("r2"), lambda _: (SHUTDOWN,))
    peer.greet_for(50)
    before = len(peer.calls)

    peer.configuration += 1
    peer.greet_for(1)

    assert len(peer.calls) == before + 1


def test_a_peer_that_did_not_hear_us_is_tried_again_when_the_route_to_it_moves():
    net = network("r2")
    peer = Refuser(net, lambda _: (m.Notification(Status.REJECTED_NO_HELLO, fatal=True),))
    peer.greet_for(50)
    before = len(peer.calls)

    net.router("r3").host.routes.lookup = lambda _: (NextHop("eth2", IPv4Address("10.9.9.9")),)
    net.router("r3").on_routes_changed()
    peer.greet_for(1)

    assert len(peer.calls) == before + 1
