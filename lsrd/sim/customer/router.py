"""Connects a simulated customer's router to its links, and hands each frame to the right state."""

from collections.abc import Callable, Mapping
from ipaddress import ip_address
from random import Random

from lsrd.clock import Clock
from lsrd.core.host import NextHop
from lsrd.core.message import Message
from lsrd.forwarding import ipv4, ipv6
from lsrd.forwarding.entry import Address, Mac
from lsrd.forwarding.mpls import ETHERNET
from lsrd.services.membership.messages import Query, Report
from lsrd.sim.customer import packets
from lsrd.sim.customer.group import Group
from lsrd.sim.customer.interface import PimInterface
from lsrd.sim.customer.messages import Assert, Hello, JoinPrune, Register, RegisterStop
from lsrd.sim.customer.settings import CustomerSettings
from lsrd.sim.customer.tree import Context, Neighbor, Route
from lsrd.sim.kernel import VirtualKernel
from lsrd.sim.links import ControlFrame, Payload, VirtualPort
from lsrd.sim.tunnel import ttl_of

_VERSIONS = {ipv4.ETH_IPV4.to_bytes(2): 4, ipv6.ETH_IPV6.to_bytes(2): 6}

Lookup = Callable[[Address], tuple[NextHop, ...]]


class CustomerRouter:
    """Runs PIM-SM with IGMP on every port, and with MLD too if the network is dual-stack.

    `lookup` gives its unicast routes. Call `reconcile` whenever they or its links have changed.
    """

    def __init__(
        self,
        clock: Clock,
        random: Random,
        settings: CustomerSettings,
        ports: Mapping[str, VirtualPort],
        lookup: Lookup,
        macs: Mapping[Address, Mac],
    ) -> None:
        self._kernel = VirtualKernel(ports, lookup, macs)
        versions = {a.version for port in ports.values() for a in port.attachment.every_address}
        self._families: dict[int, _Family] = {
            each: _Family(clock, random, settings, ports, lookup, each) for each in sorted(versions)
        }
        for port in ports.values():
            port.receive = self._receive
        self.reconcile()

    def reconcile(self) -> None:
        for family in self._families.values():
            family.reconcile()

    def _receive(self, port: VirtualPort, payload: Payload) -> None:
        own = port.attachment
        if isinstance(payload, bytes):
            version = _VERSIONS.get(payload[12:ETHERNET], 0)
            if version == 4 and payload[:6] == own.mac:
                self._kernel.route(payload[ETHERNET:])
            elif payload[0] & 1 and version in self._families:
                self._families[version].on_data(own.name, payload[ETHERNET:])
        elif isinstance(payload.message, Query | Report):
            self._families[payload.message.address.version].on_igmp(own.name, payload.message)
        elif payload.destination in (None, own.mac):
            frame = payload.frame or _encoded(payload)
            if family := self._families.get(_VERSIONS.get(frame[12:ETHERNET], 0)):
                family.on_control(own.name, payload, frame[ETHERNET:])


class _Family:
    """The router's state for one IP version."""

    def __init__(
        self,
        clock: Clock,
        random: Random,
        settings: CustomerSettings,
        ports: Mapping[str, VirtualPort],
        lookup: Lookup,
        version: int,
    ) -> None:
        self._ports = ports
        self._lookup = lookup
        self._version = version
        self._ip = ipv4 if version == 4 else ipv6
        self._interfaces: dict[str, PimInterface] = {}
        self._routes: dict[Address, Route] = {}
        self._groups: dict[Address, Group] = {}
        self._context = Context(
            clock, random, settings, self._interfaces, self._route, self._register
        )

    def reconcile(self) -> None:
        for name, port in self._ports.items():
            if port.is_up and name not in self._interfaces:
                clock, random, settings, *_ = self._context
                self._interfaces[name] = PimInterface(
                    clock, random, settings, port, self._version, self._update, self._on_restart
                )
            elif not port.is_up and name in self._interfaces:
                self._interfaces.pop(name).stop()
        self._routes.clear()
        self._update()

    def on_data(self, name: str, packet: bytes) -> None:
        (source, group), ttl = self._ends(packet), ttl_of(packet)
        if group.is_multicast and ttl > 1:
            packet = self._ip.with_ttl(packet, ttl - 1)
            outgoing = self._group(group).source(source).forward(self._interfaces[name], packet)
            for interface in self._interfaces.values():
                if interface in outgoing:
                    interface.send_data(packet)

    def on_igmp(self, name: str, message: Query | Report) -> None:
        if isinstance(message, Query):
            self._interfaces[name].on_query(message)
        else:
            self._interfaces[name].on_report(message)

    def on_control(self, name: str, frame: ControlFrame, packet: bytes) -> None:
        interface = self._interfaces[name]
        if frame.destination and self._route(to := self._ends(packet)[1]).interface:
            if (ttl := ttl_of(packet)) > 1:
                self._unicast(to, frame.message, self._ip.with_ttl(packet, ttl - 1))
            return
        match packets.read(packet):
            case sender, _, Hello() as hello:
                interface.on_hello(sender, hello)
            case sender, _, RegisterStop() as stop if sender in self._context.settings.rps:
                self._group(stop.group).on_register_stop(stop)
            case sender, _, JoinPrune() as message if sender in interface.neighbors:
                for group in dict.fromkeys(each.group for each in message.joins + message.prunes):
                    self._group(group).on_join_prune(interface, message)
            case sender, _, Assert() as message if sender in interface.neighbors:
                self._group(message.group).on_assert(interface, sender, message)

    def _ends(self, packet: bytes) -> tuple[Address, Address]:
        at, size = (12, 4) if self._version == 4 else (8, 16)
        return ip_address(packet[at : at + size]), ip_address(packet[at + size : at + 2 * size])

    def _group(self, address: Address) -> Group:
        if address not in self._groups:
            self._groups[address] = Group(self._context, address)
        return self._groups[address]

    def _update(self) -> None:
        reported = (group for each in self._interfaces.values() for group in each.members)
        for address in dict.fromkeys([*self._groups, *reported]):
            self._group(address).update()

    def _on_restart(self, interface: PimInterface, address: Address) -> None:
        for group in self._groups.values():
            for tree in group.trees():
                tree.on_restart(Neighbor(interface, address))

    def _route(self, address: Address) -> Route:
        if address not in self._routes:
            hops = (each for each in self._lookup(address) if each.interface in self._interfaces)
            routes = (Route(self._interfaces[name], gateway) for name, gateway in hops)
            self._routes[address] = next(routes, Route())
        return self._routes[address]

    def _register(self, source: Address, rp: Address, register: Register) -> None:
        """Send a Register. An IPv4 packet that would not fit is fragmented first (4.4.1)."""
        if not (interface := self._route(rp).interface):
            return
        room = interface.port.attachment.mtu - self._ip.HEADER - packets.REGISTER_HEADER
        registers = [register]
        if register.packet and len(register.packet) > room:
            fragments = ipv4.fragments(register.packet, room) if self._version == 4 else []
            registers = [Register(register.source, register.group, each) for each in fragments]
        for each in registers:
            self._unicast(rp, each, packets.write(source, rp, each))

    def _unicast(self, to: Address, message: Message, packet: bytes) -> None:
        interface, gateway = self._route(to)
        for other in interface.port.attachment.segment.attachments if interface else ():
            if interface and any(each.ip == (gateway or to) for each in other.every_address):
                interface.send_control(message, packet, other.mac)


def _encoded(frame: ControlFrame) -> bytes:
    from lsrd.router import wire  # imported late, since Scapy is slow to load

    return wire.encode(frame.message, frame.source, frame.destination)
