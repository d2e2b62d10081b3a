"""Runs a `Router` in the simulator, in place of the real daemon.

It gives the router a virtual clock, the Python forwarder as its data plane, and simulated links.
"""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from random import Random
from typing import Any, cast

from lsrd.clock import Handle
from lsrd.config.document import Document
from lsrd.config.reader import validate
from lsrd.config.settings import Settings
from lsrd.core.host import IP_TUNNEL, Event, Host, Interface, Routes
from lsrd.core.message import BierMessage, LsrMessage, Malformed, Message, OamMessage
from lsrd.forwarding import bier, ipv4, mpls
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import IPV4_NULL, Address, Entry, Label, Mac, Space
from lsrd.forwarding.forwarder import Forwarder
from lsrd.forwarding.plane import DataPlane, Report
from lsrd.forwarding.table import ForwardingTable
from lsrd.router.router import Router
from lsrd.services.reservations.service import Reservations
from lsrd.sim.clock import VirtualClock
from lsrd.sim.kernel import VirtualDatagrams, VirtualKernel
from lsrd.sim.links import ControlFrame, Payload, VirtualPort
from lsrd.sim.shortcut import Shortcut, WatchedPlane
from lsrd.sim.tcp import VirtualStreams
from lsrd.sim.tunnel import IpTunnel

_IPV4 = ipv4.ETH_IPV4.to_bytes(2)


class VirtualDaemon:
    """One run of a simulated router. When the run ends, its timers and its forwarding stop."""

    def __init__(
        self,
        settings: Settings,
        clock: VirtualClock,
        random: Random,
        ports: Mapping[str, VirtualPort],
        routes: Routes,
        publish: Callable[[Event], None],
        streams: VirtualStreams,
        kernel: VirtualKernel,
        shortcut: Shortcut,
        stale_entries: Iterable[Entry] = (),
    ) -> None:
        self.settings = settings
        self._clock = clock
        self._streams = streams
        self._ports = ports
        self._shortcut, self._medium = shortcut, shortcut.medium
        self._alive = True
        self._unfinished: list[Future[Any]] = []
        self.time = clock.time
        limits = settings.limits.for_plane()
        self._tunnel = IpTunnel(settings.router_id, kernel, self._on_decapsulated)
        self._datagrams = VirtualDatagrams(settings.router_id, kernel)
        self.forwarder = Forwarder(self, self, self._transmit, limits, self._route)
        self.forwarder.set_port(self._tunnel.port)
        self._plane = WatchedPlane(self.forwarder, shortcut)
        table = ForwardingTable(cast(DataPlane, self._plane), limits, settings.router_id)
        host = Host(
            router_id=settings.router_id,
            clock=self,
            random=random,
            table=table,
            routes=routes,
            send=self._send_message,
            publish=publish,
            streams=streams,
            datagrams=self._datagrams,
            time_of_day=clock.time,
            mac_of=self._proxy_arp,
            status_fields=lambda: {"dataplane": "virtual"},
        )
        self.router = Router(settings, host, defers_idle_modes=True)
        self.router.start(stale_entries)
        for port in ports.values():
            port.receive = port.recordable = self._receive
        self.reconcile()

    def call_at(self, when: float, callback: Callable[[], object], /) -> Handle:
        """Schedule a callback that is skipped if this daemon has ended by then."""
        return self._clock.call_at(when, partial(self._fire, callback))

    def command(self, name: str, arguments: Document) -> Future[Any]:
        """Run one of the router's commands. The result is None if the daemon ends first."""
        result: Future[Any] = Future()
        self.router.command(name, partial(validate, arguments), result.set_result, lambda _: None)
        if self.router.commands[name].is_privileged:
            self.reconcile()
        self._unfinished = [each for each in (*self._unfinished, result) if not each.done()]
        return result

    def end(self) -> None:
        self._shortcut.before_change(self._plane)
        self._alive = False
        self._streams.end()
        self._datagrams.end()
        for result in self._unfinished:
            if not result.done():
                result.set_result(None)

    def reconcile(self) -> None:
        """Bring the router's interfaces in line with its links and its settings."""
        router = self.router
        for index, (name, port) in enumerate(self._ports.items(), 1):
            port.shape(router.get(Reservations).shapes.get(name))
            if port.is_up and (settings := router.settings.interfaces.get(name)):
                each = port.attachment
                fields = name, index, settings.role, each.mac, each.mtu
                interface = Interface(*fields, each.addresses, each.ipv6, settings.boundary or 0)
                self._plane.set_port(interface)
                router.set_interface(interface)
            else:
                router.remove_interface(name)
                self._plane.remove_port(name)

    def on_report(self, report: Report) -> None:
        self.router.on_report(report)

    def has_address(self, packed: bytes) -> bool:
        return self.router.host.has_address(packed)

    def on_ttl_expired(self, interface: str, frame: bytes) -> None:
        self.router.host.on_ttl_expired(interface, frame)

    def on_frame(self, interface: str, frame: bytes) -> None:
        from lsrd.router import wire  # imported late, since Scapy is slow to load

        try:
            message = wire.decode(frame)
        except Malformed as fault:
            self.router.host.refuse(Drop.BAD_MESSAGE, f"on {interface}: {fault}")
            return
        if message:
            self.router.on_message(interface, frame[6:12], message)

    def _proxy_arp(self, interface: str, address: Address) -> Mac | None:
        """Return the MAC of a point-to-point link's far end, for an address outside the link."""
        ours = self._ports[interface].attachment
        others = [each for each in ours.segment.attachments if each.node != ours.node]
        is_beyond = address.version == 4 and not any(address in a.network for a in ours.addresses)
        return others[0].mac if is_beyond and len(others) == 1 else None

    def _fire(self, callback: Callable[[], object]) -> None:
        if self._alive:
            callback()

    def _receive(self, port: VirtualPort, payload: Payload) -> None:
        """Pass a frame from a link to the node's kernel, the forwarder or the router."""
        ours = port.attachment
        if isinstance(payload, bytes) and payload[:6] == ours.mac and payload[12:14] == _IPV4:
            destination = payload[30:34]
            is_unicast = ipv4.end_of_packet(payload, mpls.ETHERNET) and ipv4.is_unicast(destination)
            if is_unicast and not (self._alive and self.forwarder.takes(destination)):
                self._route(payload[mpls.ETHERNET :])
        if not self._alive:
            return
        if not isinstance(payload, ControlFrame):
            if recording := self._medium.recording:
                counted = self.forwarder.receive_repeatable(ours.name, payload)
                recording.note_router(self._plane, counted)
            else:
                self.forwarder.receive(ours.name, payload)
        elif payload.labels not in ((), (IPV4_NULL,)):
            if payload.destination == ours.mac:
                self._switch(payload)
        elif isinstance(payload.message, BierMessage):
            if payload.destination == ours.mac:
                self._replicate(ours.name, payload)
        elif payload.frame is not None:
            self.forwarder.receive(ours.name, payload.frame)
        elif payload.destination in (None, ours.mac):
            self.router.on_message(ours.name, payload.source, payload.message)

    def _route(self, packet: bytes) -> None:
        """Hand a unicast IP packet to a local UDP socket, or else route it onward."""
        self._invalidate_recording()
        if packet[0] >> 4 == 4 and not self._datagrams.takes(packet):
            self._tunnel.route(packet)

    def _switch(self, control_frame: ControlFrame) -> None:
        """Label-switch a control message that is inside an LSP.

        The message has no bytes that the forwarder could switch, so it follows the label's entry
        here.
        """
        table, message = self.router.host.table, control_frame.message
        assert isinstance(message, LsrMessage)
        entry = table.get(Label(Space.UNICAST, control_frame.labels[0]))
        if not (entry and entry.branches):
            table.count(Drop.BROKEN_LSP if entry else Drop.NO_ENTRY)
        elif message.ttl <= 1:
            table.count(Drop.TTL_EXPIRED)
        else:
            branch, onward = entry.branches[0], replace(message, ttl=message.ttl - 1)
            self._send_message(branch.interface, onward, branch.mac, branch.labels)

    def _replicate(self, interface: str, control_frame: ControlFrame) -> None:
        """Forward a control message by the BIFT, as `_switch` does by an LSP's entry."""
        table, message = self.router.host.table, control_frame.message
        assert isinstance(message, BierMessage)
        entry = table.installed(Label(Space.UNICAST, message.label))
        if not (entry and entry.bift and entry.bift.length == message.length):
            table.count(Drop.BAD_BIER_HEADER if entry else Drop.NO_ENTRY)
            return
        ttl = message.ttl
        for branch, bits in bier.copies(entry.bift, entry.branches, message.bits, ttl, table.count):
            onward = replace(message, label=branch.labels[0], ttl=ttl - 1, bits=bits)
            self._send_message(branch.interface, onward, branch.mac)
        if message.bits & entry.bift.own_bit and control_frame.frame:
            self.on_frame(interface, control_frame.frame)
        elif message.bits & entry.bift.own_bit:
            self.router.on_message(interface, control_frame.source, message)

    def _transmit(self, interface: str, frame: bytes, resource: int) -> None:
        if interface == IP_TUNNEL:
            self._invalidate_recording()
            self._tunnel.send(frame)
        else:
            self._ports[interface].send(frame, resource)

    def _invalidate_recording(self) -> None:
        """Keep the shortcut off a path that depends on unicast routes, which it does not watch."""
        if self._medium.recording:
            self._medium.recording.invalidate()

    def _on_decapsulated(self, interface: str, frame: bytes) -> None:
        if self._alive:
            self.forwarder.receive(interface, frame)

    def _send_message(
        self, interface: str, message: Message, mac: Mac | None, labels: tuple[int, ...] = ()
    ) -> None:
        port = self._ports[interface]
        if isinstance(message, OamMessage):
            from lsrd.router import wire

            port.send(wire.encode(message, port.attachment.mac, mac))
        else:
            port.send_message(message, mac, labels)
