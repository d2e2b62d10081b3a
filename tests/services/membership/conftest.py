"""One LAN in virtual time, with routers that run only IGMP and hosts that answer them."""

from functools import partial
from ipaddress import IPv4Address, IPv4Interface, ip_network
from random import Random
from types import SimpleNamespace

import pytest

from lsrd.core.host import Host, Interface
from lsrd.core.settings import InterfaceSettings
from lsrd.forwarding.entry import Flow, Role
from lsrd.router import wire
from lsrd.services.membership.messages import Query, Record, RecordType, Report
from lsrd.services.membership.service import Membership
from lsrd.services.membership.settings import IgmpSettings, MldSettings
from lsrd.sim.clock import VirtualClock

MAC = bytes.fromhex("020000000001")
GROUP = IPv4Address("239.1.1.1")
DELAY = 0.001


def source(letter):
    return IPv4Address("10.9.0.0") + ord(letter)


def letters(addresses):
    return "".join(sorted(chr(address.packed[3]) for address in addresses))


def settings(**keys):
    return IgmpSettings.model_validate({key.replace("_", "-"): keys[key] for key in keys})


class Lan:
    def __init__(self):
        self.clock = VirtualClock()
        self.run = self.clock.run
        self.stations = []

    def router(self, number=1, mtu=1500, edge=None, ssm_map=None, **keys):
        """`edge` has the interface's keys. In `ssm_map`, each letter is one source."""
        return Router(self, number, mtu, settings(**keys), edge or {}, ssm_map or {})

    def listener(self, version=3):
        return Listener(self, version)

    def send(self, message, sender=None, mac=MAC):
        """Through the codecs, so that whatever is sent is known to fit in a frame."""
        heard = wire.decode(wire.encode(message, MAC, None))
        for station in self.stations:
            if station is not sender:
                self.clock.call_at(self.clock.time() + DELAY, partial(station.hear, heard, mac))

    def report(self, kind, sources="", group=GROUP, version=3):
        """From a host that answers no query. Each letter of `sources` is one source."""
        record = Record(RecordType[kind], IPv4Address(group), tuple(map(source, sources)))
        self.send(Report(IPv4Address("10.0.0.200"), (record,), version))
        self.run(3 * DELAY)

    def query(self, address, sources=None, **fields):
        """From somebody else's router. With `sources`, even none, it asks about the group."""
        about = () if sources is None else (GROUP, tuple(map(source, sources)))
        self.send(Query(IPv4Address(address), *about, **fields))
        self.run(3 * DELAY)


class Router:
    def __init__(self, lan, number, mtu, settings, edge, ssm_map):
        self.lan, self.settings = lan, settings
        self.address = IPv4Address(f"10.0.0.{number}")
        self.sent, self.events, self.drops, self.changed = [], [], [], []
        table = SimpleNamespace(count=self.drops.append)
        router_id = IPv4Address(f"10.255.0.{number}")
        host = Host(
            router_id,
            lan.clock,
            Random(0),
            table,
            None,
            self._send,
            self.events.append,
            *[None] * 3,
        )
        sections = {IgmpSettings: settings, MldSettings: MldSettings()}
        self._edges = dict.fromkeys(["eth1", "eth2"], InterfaceSettings(role="edge", **edge))
        mapped = {ip_network(key): tuple(map(source, each)) for key, each in ssm_map.items()}
        config = SimpleNamespace(
            section_of=sections.get, interfaces=self._edges, groups={}, ssm_map=mapped
        )
        context = SimpleNamespace(host=host, settings=config, get=lambda kind: kind(context))
        self.igmp = Membership(context)
        self.igmp.subscribe(self.changed.append)
        addresses = (IPv4Interface(f"{self.address}/24"),)
        self.interface = Interface("eth1", 1, Role.EDGE, MAC, mtu, addresses)
        lan.stations.append(self)
        self.igmp.on_interface_up(self.interface)

    def _send(self, interface, query, mac):
        self.sent.append((self.lan.clock.time(), query))
        if self in self.lan.stations:
            self.lan.send(query, self)

    def hear(self, message, mac=MAC):
        self.igmp.on_message(self.interface, mac, message)

    def configure(self, edge):
        self._edges["eth1"] = InterfaceSettings(role="edge", **edge)
        self.igmp.on_reload()

    def switch_off(self):
        self.lan.stations.remove(self)

    def reload(self, **keys):
        self.settings.update_from(settings(**keys))
        self.igmp.on_reload()

    def forwards(self, candidates="abcdefgz", group=GROUP):
        flows = (Flow(source(letter), IPv4Address(group)) for letter in candidates)
        return letters(flow.source for flow in flows if self.igmp.interfaces_wanting(flow))

    def general_queries(self):
        return [round(when, 2) for when, query in self.sent if not query.group]

    def specific_queries(self):
        """Each as its sources, or G for the whole group, with a ! for the S flag."""
        queries = (query for _, query in self.sent if query.group)
        return [(letters(query.sources) or "G") + "!" * query.suppress for query in queries]

    def said(self, topic="join"):
        return [event.text for event in self.events if event.topic == topic]

    @property
    def querier(self):
        return self.igmp.querier("eth1")

    @property
    def rows(self):
        return list(self.igmp.tables()["groups"]())


class Listener:
    """A member of the group from every source. By default it answers at the last moment."""

    def __init__(self, lan, version):
        self.lan, self.version, self.joined = lan, version, True
        self.slowness = 0.99
        lan.stations.append(self)
        self._report(RecordType.TO_EX if version == 3 else RecordType.IS_EX)

    def leave(self):
        self._report(RecordType.TO_IN)
        self.joined = False

    def hear(self, message, mac):
        if isinstance(message, Query) and message.group in (None, GROUP):
            wait = self.slowness * (10 if self.version == 1 else message.response_time)
            self.lan.clock.call_at(self.lan.clock.time() + wait, self._report)

    def _report(self, kind=RecordType.IS_EX):
        if self.joined:
            report = Report(IPv4Address("10.0.0.100"), (Record(kind, GROUP),), self.version)
            self.lan.send(report, self)


@pytest.fixture
def lan():
    return Lan()
