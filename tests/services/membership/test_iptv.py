"""Tests `ssm-map` and `immediate-leave`, with boxes of every version on one LAN."""

from ipaddress import IPv4Address, IPv6Address
from random import Random

import pytest

from lsrd.clock import Timer
from lsrd.router import wire
from lsrd.scenario.lookup import host_interface
from lsrd.services.membership.messages import MldReport, Query, Record, RecordType, Report
from tests.daemon.test_kernel import sysctl
from tests.services.membership.conftest import DELAY, GROUP, letters, source
from tests.services.membership.test_policy import edge_of, set_edge

MAP = {"239.1.0.0/16": "mn"}
EVERYTHING = "abcdefgz"


class Box:
    """An IGMPv1 or v2 host, which suppresses its report, and its Leave, on hearing another's."""

    def __init__(self, lan, number, version=2, address=None):
        self.lan, self.version, self.mac = lan, version, bytes([2, 0, 0, 0, 1, number])
        self.address = IPv4Address(address or f"10.0.0.{100 + number}")
        self.random, self.timer = Random(number), Timer(lan.clock, self._report)
        self.joined = self.reported_last = False
        lan.stations.append(self)

    def join(self):
        self.joined = True
        self._report()
        self.lan.run(3 * DELAY)
        return self

    def leave(self):
        if self.reported_last and self.version == 2:
            self.say("TO_IN")
        self.joined = False
        self.timer.stop()

    def say(self, kind, sources=""):
        self._send(Record(RecordType[kind], GROUP, tuple(map(source, sources))))
        self.lan.run(3 * DELAY)

    def hear(self, message, mac):
        if isinstance(message, Query) and self.joined and not self.timer.running:
            self.timer.start(self.random.uniform(0, 0.9 * message.response_time))
        elif isinstance(message, Report) and message.records[0].type is RecordType.IS_EX:
            self.reported_last = False
            self.timer.stop()

    def _report(self):
        self.reported_last = True
        self._send(Record(RecordType.IS_EX, GROUP))

    def _send(self, record):
        self.lan.send(Report(self.address, (record,), self.version), self, self.mac)


def immediate(lan, ssm_map=None, **keys):
    router = lan.router(edge={"immediate-leave": True}, ssm_map=ssm_map, **keys)
    lan.run(2)
    return router


def left(router):
    return [text for text in router.said() if " left " in text]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_join_without_a_source_gets_the_mapped_ones_and_spares_a_named_one(lan, version):
    router = lan.router(ssm_map=MAP)
    lan.report("ALLOW", "a")
    lan.report("IS_EX", version=version)
    assert router.forwards("amnz") == letters(router.igmp.sources(GROUP)) == "amn"
    assert [(row["mode"], len(row["sources"])) for row in router.rows] == [("include", 3)]

    lan.report("BLOCK", "a")
    lan.run(2.1)
    assert router.forwards("amnz") == "mn"
    lan.run(45)
    assert router.rows == []


@pytest.mark.parametrize("version", [2, 3])
def test_a_mapped_join_ends_by_a_query_of_either_version(lan, version):
    router = lan.router(ssm_map=MAP, version=version)
    first, second = Box(lan, 1).join(), Box(lan, 2).join()
    second.leave()
    lan.run(5)
    assert not left(router)

    first.leave()
    lan.run(2.1)
    assert router.rows == []


@pytest.mark.parametrize("is_immediate", [False, True])
def test_a_mapped_source_is_withheld_only_while_every_host_excludes_it(lan, is_immediate):
    router = lan.router(edge={"immediate-leave": is_immediate}, ssm_map=MAP)
    lan.run(2)
    picky, naming = Box(lan, 1, version=3), Box(lan, 2, version=3)
    picky.say("TO_EX", "mz")
    assert router.forwards("mnz") == "n"
    naming.say("ALLOW", "m")
    picky.say("IS_EX", "mz")
    assert router.forwards("mnz") == "mn"
    naming.say("BLOCK", "m")
    lan.run(2.1)
    assert router.forwards("mnz") == "n"

    picky.say("ALLOW", "m")
    picky.say("BLOCK", "n")
    lan.run(2.1)
    assert router.forwards("mnz") == "m"
    picky.say("TO_IN")
    lan.run(2.1)
    assert router.rows == []


@pytest.mark.parametrize("version", [1, 2, 3])
def test_one_host_s_exclusion_takes_no_mapped_source_from_another(lan, version):
    router = immediate(lan, MAP)
    other, picky = lan.listener(version), Box(lan, 1, version=3)
    lan.run(1)
    picky.say("TO_EX", "m")
    picky.say("BLOCK", "n")
    for round_number in range(12):
        other.joined = round_number < 6
        assert not (other.joined and left(router))
        lan.run(20)
        picky.say("IS_EX", "m")
    assert router.forwards("mn") == "n"


def test_a_reload_moves_a_running_stream_to_another_source(virtual):
    net = virtual("one-r1-r3-h1 two-r2-r3")
    member = net.join("h1", "232.1.1.1")
    streams = {host: net.stream(host, "232.1.1.1") for host in ("one", "two")}
    net.run(1)
    assert member.tally.received == 0

    for host, within in ("one", 0.6), ("two", 0.05):
        net.reload("r3", {"ssm-map": {"232.1.0.0/16": [str(net.address_of(host))]}})
        net.run(within)
        net.flows_to(member)
        assert [row["sources"] for row in net.show("r3", "groups")] == [[str(net.address_of(host))]]
        assert member.heard(streams[host])
    net.reload("r3", {"ssm-map": {"232.1.0.0/16": []}})
    assert net.show("r3", "groups") == []


@pytest.mark.parametrize("address", [None, "0.0.0.0"])
@pytest.mark.parametrize("ssm_map", [None, MAP])
def test_the_last_box_stops_the_stream_at_once_and_no_other_does(lan, ssm_map, address):
    router = immediate(lan, ssm_map)
    first, second = (Box(lan, number, address=address).join() for number in (1, 2))
    second.leave()
    lan.run(5)
    assert not left(router)

    first.leave()
    assert router.rows == []
    assert router.specific_queries()[-1] == "G"  # for the LAN's other routers


def test_a_box_whose_reports_are_always_suppressed_is_not_forgotten(lan):
    router = immediate(lan)
    slow, quick = Box(lan, 1).join(), Box(lan, 2).join()
    slow.random.uniform, quick.random.uniform = max, min
    lan.run(300)
    quick.leave()
    lan.run(5)
    assert not left(router)


@pytest.mark.parametrize("number", range(2, 12))
def test_a_box_that_joined_together_with_another_is_found_before_that_one_leaves(lan, number):
    router = immediate(lan, MAP)
    heard, hidden = Box(lan, 1), Box(lan, number)
    hidden.joined = True  # the other's report comes before its own is due
    heard.join()
    lan.run(1.5)
    heard.say("TO_IN")
    assert not left(router)


def test_a_lone_box_is_asked_a_few_times_and_a_flood_of_joins_is_not_answered_in_kind(lan):
    router = immediate(lan)
    Box(lan, 1).join()
    lan.run(60)
    assert router.specific_queries() == ["G!"] * 8

    router.sent.clear()
    for number in range(1, 81):
        lan.report("IS_EX", group=GROUP + number, version=2)
    lan.run(60)
    assert len(router.specific_queries()) == 2 * 64


def test_a_box_whose_join_was_never_heard_has_its_stream_back_within_100_ms(lan):
    router = immediate(lan)
    heard, unheard = Box(lan, 1).join(), Box(lan, 2)
    lan.run(3)
    unheard.joined = True
    heard.leave()
    lan.run(0.1)
    assert router.forwards() == EVERYTHING


def test_a_box_that_left_in_silence_delays_the_last_leave_only_by_the_usual_query(lan):
    router = immediate(lan)
    for box in [Box(lan, 1).join(), Box(lan, 2).join()]:
        box.leave()
    assert router.rows
    lan.run(2.1)
    assert router.rows == []


@pytest.mark.parametrize("since", ["start", "reload", "limit"])
def test_a_box_that_the_router_could_not_track_is_not_cut_off(lan, since):
    router = None if since == "start" else lan.router(max_tracked=1 if since == "limit" else 9)
    lan.run(2)
    if since == "limit":
        router.configure({"immediate-leave": True})
    quick, hidden = Box(lan, 1).join(), Box(lan, 2).join()
    hidden.random.uniform, quick.random.uniform = max, min
    router = router or lan.router(edge={"immediate-leave": True})
    router.configure({"immediate-leave": True})
    lan.run(100)
    quick.leave()
    lan.run(5)
    assert not left(router)
    assert any("igmp.max-tracked" in text for text in router.said("igmp")) == (since == "limit")


def test_version_3_hosts_are_tracked_by_source_and_need_no_query(lan):
    router = immediate(lan)
    one, two, anyone = (Box(lan, number, version=3) for number in (1, 2, 3))
    one.say("ALLOW", "ab")
    two.say("ALLOW", "bc")
    one.say("BLOCK", "b")
    assert (router.forwards(), router.specific_queries()) == ("abc", [])
    two.say("BLOCK", "b")
    assert router.forwards() == "ac"

    anyone.say("TO_EX")  # which deletes the named sources from the router's state
    assert router.forwards() == EVERYTHING
    anyone.say("TO_IN")
    assert router.forwards() == "ac"
    lan.run(1)
    one.say("TO_IN", "d")
    one.say("TO_IN", "e")  # the second part of a long list
    assert router.forwards() == "cde"


def test_a_host_that_has_died_does_not_keep_a_stream_for_ever(lan):
    router = immediate(lan, max_tracked=2)
    dead, alive, late = (Box(lan, number, version=3) for number in (1, 2, 3))
    dead.say("ALLOW", "a")
    for _ in range(3):
        alive.say("IS_IN", "a")
        lan.run(20)
    late.say("ALLOW", "a")
    for host in alive, late:
        host.say("BLOCK", "a")
    assert router.rows == []


@pytest.mark.parametrize("seed", range(10))
def test_however_boxes_come_and_go_none_ever_lacks_its_stream(lan, seed):
    router, random = immediate(lan, MAP), Random(seed)
    boxes = [Box(lan, n, version, "0.0.0.0") for n, version in enumerate([2, 2, 2, 1 + seed % 2])]
    for _ in range(60):
        box = random.choice(boxes)
        box.leave() if box.joined else box.join()
        stops = len(left(router))
        is_wanted = any(each.joined for each in boxes)
        assert router.forwards("mn") == "mn" or not is_wanted
        lan.run(random.choice([0.01, 0.5, 3, 60]))
        assert len(left(router)) == stops or not is_wanted


def test_an_mldv1_box_is_mapped_and_leaves_at_once(virtual):
    net, group = virtual("src-r1-r2-h1", ipv6=True), IPv6Address("ff3e::8000:1")
    net.reload("r2", {"ssm-map": {"ff3x::/32": [str(net.address_of("src", group))]}})
    set_edge(net, "h1", immediate_leave=True)
    net.stream("src", group)
    net.run(2)

    for kind, is_carried in (RecordType.IS_EX, True), (RecordType.TO_IN, False):
        report, mac = MldReport(IPv6Address("fe80::9"), (Record(kind, group),), 2), bytes(6)
        heard = wire.decode(wire.encode(report, mac, None))
        net.router("r2").on_message(edge_of(net, "h1")[1], mac, heard)
        net.run(0.02)
        assert bool(net.carried("r1", "r2")) == bool(net.carried("r2", "h1")) == is_carried


def test_linux_boxes_get_mapped_channels_under_a_policy_that_a_reload_changes(live):
    net = live("src-r1-lan1 lan1-box1 lan1-box2", ipv6=True)
    groups = "232.1.1.1", "ff3e::8000:1"
    (edge,) = (
        p.name for p in host_interface(net.plan, "box1").segment.attachments if p.node == "r1"
    )
    ssm_map = {group: [str(net.address_of("src", group))] for group in groups}
    keys = {"role": "edge", "immediate-leave": True}
    net.reload("r1", {"ssm-map": ssm_map, "interfaces": {edge: keys}})
    for box in "box1", "box2":
        sysctl(net, box, "ipv4/conf/eth1/force_igmp_version", 2)
        sysctl(net, box, "ipv6/conf/eth1/force_mld_version", 1)
    staying = [net.join("box1", group) for group in groups]
    for group in groups:
        net.stream("src", group, rate=100)
    net.flows_to(*staying)
    leaving = [net.join("box2", group) for group in groups]
    net.flows_to(*leaving)
    assert {row["version"] for row in net.show("r1", "groups")} == {2, 1}

    for member in leaving:
        net.leave(member)
    net.flows_to(*staying)
    assert not net.said("r1", " left ")

    set_edge(net, "src", allow_sends=[])
    net.run_until(lambda: net.drops("r1")["denied"])
    assert not net.carried("r1", "lan1")
