"""Tests the router as the RP, with Registers that Scapy has built."""

import subprocess
from contextlib import closing
from ipaddress import ip_address
from random import Random

import pytest
from scapy.layers.inet import IP, UDP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment, fragment6
from scapy.layers.l2 import Ether
from scapy.utils import rdpcap, wrpcap

import lsrd_codecs as layers
from lsrd.core.message import Malformed
from lsrd.router import wire
from lsrd.services.pim.messages import JoinPrune, Register, RegisterStop
from tests.needs import tool
from tests.services.pim.scripted import Scripted, ip, numbered, shared_tree, source_tree

GROUPS = {4: "239.1.1.1", 6: "ff0e::1"}
both_families = pytest.mark.parametrize("version", [4, 6])


class Site:
    """A source and its DR behind one edge of r1, and a member on a link that the test watches."""

    def __init__(self, net, dr, member, source, rp):
        self.net, self.dr, self.member, self.source, self.rp = net, dr, member, source, rp
        self.group = GROUPS[dr.version]
        self._received, self._heard = [], []

    def packet(self, number, **more):
        return numbered(self.source, self.group, number, **more)

    def register_of(self, packet, **more):
        return self.dr.register_of(ip_address(self.source) - 1, self.rp, packet, **more)

    def play(self, script):
        """Send Registers and native packets, as in "R1 R2 N3"."""
        for word in script.split():
            packet = self.packet(int(word[1:]))
            self.dr.send(packet if word[0] == "N" else self.register_of(packet))

    def received(self):
        self._received += (int.from_bytes(bytes(p[UDP].payload)) for p in self.member.take(UDP))
        return sorted(self._received)

    def heard(self, layer):
        self._heard += map(Ether, self.dr.take_frames())
        return [packet for packet in self._heard if layer in packet]


def virtual_site(virtual, version=4, is_wanted=True, **config):
    net = virtual("src-pim1-r1-r2-pim2", ipv6=True, config=config)
    dr, member = Scripted(net, "pim1", "r1", version, "eth2"), Scripted(net, "pim2", "r2", version)
    rp = net.plan.rp_addresses["r1"][version == 6]
    dr.hello(), member.hello()
    if is_wanted:
        member.join_prune(GROUPS[version], [shared_tree(rp)])
    net.run(4)
    return Site(net, dr, member, net.address_of("src", GROUPS[version]), rp)


SWITCHES = {
    "native ahead": "R1 N4 R2 N5 N6 R3 R4 N7 R5 R6 N8",
    "Registers ahead": "R1 R2 R3 R4 R5 N3 R6 N4 N5 N6 N7 N8",
    "in step": "R1 R2 N2 R3 N3 N4 R4 N5 R5 N6 N7 N8",
    "a Register lost": "R1 N2 N3 R3 N4 R4 N5 N6 N7 N8",
    "native from the start": "N1 R1 N2 R2 N3 N4 N5 N6 N7 N8",
}


@pytest.mark.parametrize(("version", "switch"), [*((4, each) for each in SWITCHES), (6, "in step")])
def test_each_datagram_is_forwarded_once_whichever_copy_comes_first(virtual, version, switch):
    site = virtual_site(virtual, version)
    site.play(SWITCHES[switch])
    site.net.run(0.5)

    assert site.received() == [*range(1, 9)]
    stop = site.heard(layers.PIMRegisterStop)[0]
    assert (stop[1].src, stop[1].dst) == (str(site.rp), str(site.source - 1))
    assert (stop.source, stop.group.group) == (str(site.source), site.group)


@pytest.mark.parametrize("seed", range(4))
def test_each_datagram_is_forwarded_once_under_any_lag_between_the_copies(virtual, seed):
    site, random = virtual_site(virtual), Random(seed)
    joined_at, lag, gap = random.randint(2, 9), random.uniform(-4, 4), random.choice([0.001, 0.1])
    events = [(n + lag, f"R{n}") for n in range(1, 20)] + [
        (n, f"N{n}") for n in range(joined_at, 30)
    ]
    for _, word in [(0, "R0"), *sorted(events)]:
        site.play(word)
        site.net.run(gap)
    site.net.run(1)
    assert site.received() == [*range(30)]


def test_registers_go_on_while_no_native_data_comes_and_a_probe_is_not_stopped(virtual):
    site = virtual_site(virtual)
    for number in range(8):
        site.play(f"R{number}")
        site.net.run(number)
    assert site.received() == [*range(8)]
    site.dr.send(site.register_of(ip(site.source, site.group), null=1))
    site.net.run(0.1)
    assert site.heard(layers.PIMJoinPrune)
    assert not site.heard(layers.PIMRegisterStop)


def test_a_probe_is_stopped_for_as_long_as_native_data_has_come_lately(virtual):
    site = virtual_site(virtual)
    site.play("R1 N2 R2")
    answers = []
    for pause in 5, 1, 60:
        site.net.run(pause)
        site.dr.take_frames()
        site.dr.send(site.register_of(ip(site.source, site.group), null=1))
        site.net.run(0.1)
        answers.append(len(site.dr.take(layers.PIMRegisterStop)))
    assert answers == [1, 1, 0]


@pytest.mark.parametrize("script", ["R1 R2 R3", "N1 R1 N2 R2 N3", "R1 N1 R2 N2 N3"])
def test_a_source_on_the_edge_itself_may_be_registered_by_another_dr(virtual, script):
    site = virtual_site(virtual)
    site.source = site.dr.address + 9
    site.play(script)
    site.net.run(0.5)
    assert site.received() == [1, 2, 3]


def test_a_null_register_alone_makes_a_source_known_and_adds_no_packet(virtual):
    site = virtual_site(virtual)
    site.dr.send(site.register_of(ip(site.source, site.group), null=1))
    site.net.run(30)
    assert [row["state"] for row in site.net.show("r1", "pim-joins")] == ["sent"]
    assert {row["packets"] for row in site.net.show("r1", "trees")} == {0}


def test_one_register_that_nobody_wants_is_stopped(virtual):
    site = virtual_site(virtual, is_wanted=False)
    site.play("R1")
    site.net.run(1)
    assert len(site.heard(layers.PIMRegisterStop)) == 1


@both_families
def test_a_register_of_a_full_sized_packet_is_reassembled(virtual, version):
    site = virtual_site(virtual, version)
    whole = site.register_of(site.packet(7, size=1500 - 8 - (20 if version == 4 else 40)))
    if version == 4:
        pieces = fragment(whole, 1480)
    else:
        header = IPv6(src=whole.src, dst=whole.dst) / IPv6ExtHdrFragment(nh=103)
        pieces = fragment6(header / bytes(whole)[40:], 1500)
    assert len(pieces) == 2

    for piece in *reversed(pieces), pieces[0]:
        site.dr.send(piece)
    site.net.run(3)

    assert site.received() == [7]
    assert site.net.drops("r1")["bad-message"] == 1  # the third has stayed alone


@both_families
def test_a_checksum_that_was_left_to_the_network_card_is_finished(virtual, version):
    site = virtual_site(virtual, version)
    packet = site.packet(1)
    right = type(packet)(bytes(packet))[UDP].chksum
    addresses = int(site.source) + int(ip_address(site.group))
    packet[UDP].chksum = (addresses + 17 + len(packet[UDP])) % 0xFFFF

    site.dr.send(site.register_of(packet))
    site.play("N1")
    site.net.run(0.5)

    assert [each[UDP].chksum for each in site.member.take(UDP)] == [right]


@pytest.mark.parametrize(
    ("change", "config", "drop", "is_stopped"),
    [
        ({"rp": "10.7.7.7"}, {}, "wrong-mode", False),
        ({"rp": "10.255.0.2"}, {}, "wrong-mode", True),  # the router id of r1
        ({"source": "10.99.0.2"}, {}, "foreign-source", True),
        ({"group": "232.1.1.1"}, {}, "wrong-mode", True),
        ({}, {"groups": {"239.1.0.0/16": "deny"}}, "denied", True),
    ],
)
def test_a_register_that_is_refused_is_counted(virtual, change, config, drop, is_stopped):
    site = virtual_site(virtual, **config)
    vars(site).update(change)
    site.play("R1")
    site.net.run(1)
    assert (site.received(), site.net.show("r1", "pim-sources")) == ([], [])
    assert site.net.drops("r1")[drop] == 1
    assert bool(site.heard(layers.PIMRegisterStop)) == is_stopped


def test_a_register_from_another_edge_than_its_source_s_brings_only_a_join(virtual):
    net = virtual("src-pim1-r1-h1 r1-pim2")
    dr, other = Scripted(net, "pim1", "r1", interface="eth2").hello(), Scripted(net, "pim2", "r1")
    net.join("h1", GROUPS[4])
    net.run(4)

    with net.watching("r1", "h1") as frames:
        packet = numbered(net.address_of("src"), GROUPS[4], 1)
        other.send(other.register_of(other.address, net.plan.rps["r1"], packet))
        net.run(0.3)

    assert not frames
    assert net.drops("r1")["foreign-source"] == 1
    assert other.take(layers.PIMRegisterStop)
    assert dr.take(layers.PIMJoinPrune)[0].groups[0].num_joins == 1


def test_a_reload_that_forbids_a_source_ends_its_join(virtual):
    site = virtual_site(virtual)
    site.play("R1")
    site.net.run(0.2)
    edge = {"role": "edge", "pim": True, "allow-sends": []}
    site.net.reload("r1", {"interfaces": {"eth1": edge}})
    site.net.run(0.2)
    assert site.heard(layers.PIMJoinPrune)[-1].groups[0].num_prunes == 1
    assert not site.net.show("r1", "pim-sources")


def test_registers_meet_the_limits_of_reports(virtual):
    site = virtual_site(virtual, igmp={"max-groups": 2})
    for number in range(1, 6):
        site.dr.send(site.register_of(numbered(site.source, f"239.1.1.{number}", number)))
    site.play("R2")
    site.net.run(1)
    assert site.received() == [1, 2]
    assert site.net.drops("r1")["table-full"] == 3


@pytest.mark.parametrize(
    ("packet", "why"),
    [
        (IP(src="10.1.1.2", dst="239.1.1.1", proto=2), "carries a control message"),
        (IP(src="10.1.1.2", dst="224.0.0.5"), "never forwarded"),
        (IP(src="10.1.1.2", dst="10.1.1.3"), "not a multicast group"),
        (IP(src="10.1.1.2", dst="239.1.1.1", len=99), "truncated"),
        (IPv6(src="2001:db8::1", dst="ff0e::1"), "carries no IPv4 packet"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_senseless_register_is_refused(packet, why):
    register = Scripted.register_of(None, "10.1.1.1", "10.9.9.9", packet)
    with pytest.raises(Malformed, match=why):
        wire.decode(bytes(12) + b"\x08\x00" + bytes(register))


def test_registers_and_their_fragments_are_told_from_other_messages():
    def is_register(packet):
        return wire.is_register(bytes(Ether(src="2:0:0:0:0:1", dst="2:0:0:0:0:2") / packet))

    assert is_register(IP(src="10.1.1.1", dst="10.9.9.9", proto=103, frag=185))
    assert is_register(IPv6(src="2001:db8::1", dst="2001:db8::9") / IPv6ExtHdrFragment(nh=103))
    assert not is_register(IP(src="10.1.1.1", dst="224.0.0.13", proto=103))
    assert not is_register(IPv6(src="fe80::1", dst="ff02::d", nh=103))
    assert not is_register(IP(src="10.1.1.1", dst="10.1.1.9", proto=2))


def test_other_routers_registers_and_joins_are_read_as_tshark_reads_them(public_data):
    def read(name, *fields):
        path = public_data / "captures" / f"{name}.pcap"
        command = [
            tool("tshark"),
            "-r",
            path,
            "-Y",
            "pim.type in {1,2,3}",
            "-Tfields",
            "-Eoccurrence=l",
        ]
        lines = subprocess.check_output([*command, *(f"-e{each}" for each in fields)], text=True)
        messages = [wire.decode(bytes(frame)) for frame in rdpcap(str(path))]
        kinds = Register, RegisterStop, JoinPrune
        return [m for m in messages if isinstance(m, kinds)], [
            e.split() for e in lines.splitlines()
        ]

    (register, stop), lines = read("PIM_register_register-stop", "ip.src", "ip.dst")
    assert [[*map(str, each)] for each in (register.flow, (stop.address, stop.dr))] == lines
    assert (stop.source, stop.group, stop.address) == (*register.flow, register.rp)

    messages, lines = read("PIM-SM_join_prune", "pim.group", "pim.numjoins", "pim.numprunes")
    trees = [(m.prunes or [m.joins[0].tree])[0] for m in messages]
    assert all(tree.shared for tree in trees)
    counts = [[str(len(m.joins)), str(len(m.prunes))] for m in messages]
    assert [[str(tree.group), *n] for tree, n in zip(trees, counts, strict=True)] == lines


def test_tshark_finds_every_message_sound(virtual, tmp_path):
    frames = []
    for version in 4, 6:
        site = virtual_site(virtual, version)
        site.play("R1 N2 R2")
        site.net.run(0.5)
        site.member.send(site.packet(3))
        site.member.join_prune(site.group, prunes=[shared_tree(site.rp)])
        site.net.run(0.5)
        frames += site.dr.take_frames() + site.member.take_frames()
        for null in 0, 1:  # as a Register is relayed to another lsrd router
            register = site.register_of(site.packet(4), null=null)
            message = wire.decode(bytes(Ether(src="2:0:0:0:0:1", dst="2:0:0:0:0:2") / register))
            frames.append(wire.encode(message, bytes(6), bytes(6)))
    wrpcap(str(path := tmp_path / "pim.pcap"), frames, linktype=1)

    fields = "-Eoccurrence=f", "-eeth.type", "-epim.type", "-epim.cksum.status", "-e_ws.malformed"
    command = [tool("tshark"), "-r", path, "-Y", "pim", "-Tfields", *fields]
    lines = subprocess.check_output(command, text=True).splitlines()

    kinds = {(family, kind, "1") for family in ("0x0800", "0x86dd") for kind in "01235"}
    assert {tuple(line.split()) for line in lines} == kinds


@pytest.mark.live
def test_a_live_router_is_the_rp_prunes_one_source_and_asserts(live):
    sources, rps = {4: "10.77.0.2", 6: "2001:db8:77::2"}, {4: "10.255.9.9", 6: "2001:db8:9::9"}
    edge, shared = {"role": "edge", "pim": True}, {"mode": "shared", "rp": "10.255.0.1"}
    config = {"pim": {"rp": [*rps.values()]}, "groups": dict.fromkeys(GROUPS.values(), shared)}
    edges = {"r1": {"interfaces": {"eth1": edge}}, "r2": {"interfaces": {"eth2": edge}}}
    net = live("dr-r1-r2-site", config=config, routers=edges, ipv6=True)

    for version, source in sources.items():
        with (
            closing(Scripted(net, "dr", "r1", version)) as dr,
            closing(Scripted(net, "site", "r2", version)) as member,
        ):
            with net.lab.inside("r1"):
                route = ["route", "add", source, "via", str(dr.address), "dev", "eth1"]
                subprocess.run([tool("ip"), *route], check=True)
            story_of_a_live_site(Site(net, dr.hello(), member.hello(), source, rps[version]))


def story_of_a_live_site(site):
    net, member, group = site.net, site.member, site.group

    def rows(router, table):
        return [row for row in net.show(router, table) if row["group"] == group]

    member.join_prune(group, [shared_tree(site.rp)])
    net.run_until(lambda: rows("r2", "trees"))
    probe = site.register_of(ip(site.source, group), null=1)
    net.run_until(lambda: site.dr.send(probe) or site.heard(layers.PIMJoinPrune))
    before = len(site.heard(layers.PIMRegisterStop))

    site.play("R1")
    net.run_until(lambda: site.received() == [1])
    site.play("N3 R2 N4 R3 R4 N5")
    net.run_until(lambda: len(site.heard(layers.PIMRegisterStop)) > before and 5 in site.received())
    net.run_until(lambda: len(site.received()) >= 5)
    assert site.received() == [1, 2, 3, 4, 5]

    member.send(site.packet(99))
    net.run_until(lambda: [row["state"] for row in rows("r2", "asserts")] == ["winner"])
    member.claim(site.source, group, preference=1)
    net.run_until(lambda: [row["state"] for row in rows("r2", "asserts")] == ["loser"])
    (counted,) = (row["packets"] for row in rows("r2", "trees"))
    site.play("N6")
    net.run_until(lambda: rows("r2", "trees")[0]["packets"] > counted)
    net.settle()
    member.join_prune(group, [source_tree(site.source)])
    net.run_until(lambda: not rows("r2", "asserts"))
    site.play("N7")
    net.run_until(lambda: 7 in site.received())
    assert site.received() == [1, 2, 3, 4, 5, 7]
