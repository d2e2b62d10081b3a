"""Runs a `Router` on real interfaces.

The daemon passes the router the kernel's links and routes, and the data plane's frames and reports.
It also reloads the config, and handles the commands that arrive on the control socket.
"""

import asyncio
import logging
import os
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from pathlib import Path
from random import Random
from typing import Any, TypeVar, cast

from lsrd.config.document import Document, parse_document, read_text
from lsrd.config.reader import settings_from, validate
from lsrd.config.settings import Settings
from lsrd.core.host import Host, Interface
from lsrd.core.message import Malformed, Message
from lsrd.core.section import suggest
from lsrd.daemon import systemd
from lsrd.daemon.arp import NeighborCache
from lsrd.daemon.batching import Batching
from lsrd.daemon.control import ControlCommand, ControlConnection
from lsrd.daemon.events import EventDispatcher
from lsrd.daemon.input_queue import InputQueue
from lsrd.daemon.kernel import KernelMonitor
from lsrd.daemon.log import LogWriter
from lsrd.daemon.metrics.exporter import MetricsExporter
from lsrd.daemon.mismatches import find_mismatches
from lsrd.daemon.mqtt_login import MqttLogin, read_login
from lsrd.daemon.programs import LocalPrograms
from lsrd.daemon.tcp import TcpStreams
from lsrd.daemon.tcp_md5 import read_md5_keys
from lsrd.daemon.udp import UdpDatagrams
from lsrd.dataplane.choose import open_plane
from lsrd.dataplane.kernel_mpls import KernelMpls
from lsrd.dataplane.live import LivePlane
from lsrd.dataplane.local_sockets import add_fallback_routes, remove_fallback_routes
from lsrd.dataplane.shaper import Shaper
from lsrd.errors import BadInput, Failure
from lsrd.forwarding import mpls
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import LOCAL, Address, Mac, Prefix
from lsrd.forwarding.plane import Report
from lsrd.forwarding.table import ForwardingTable
from lsrd.router import wire
from lsrd.router.local_edge import LocalEdge
from lsrd.router.router import Router
from lsrd.router.wire.announcements import mac_announcement
from lsrd.services.ldp.settings import LdpSettings
from lsrd.services.membership.messages import Query
from lsrd.services.reservations.service import Reservations
from lsrd.services.reservations.settings import ReserveRequest

log = logging.getLogger("lsrd.daemon")

T = TypeVar("T")

READING_TIME = 5.0
"""Seconds that a reload waits for the config and the files that it names."""

_EVERY_PROTOCOL = "all"


class Daemon:
    """The live host of one router. `lsrd.daemon.run` starts it and runs its tasks."""

    _batching: Batching
    _events: EventDispatcher
    _local_edge: LocalEdge
    _plane: LivePlane
    _programs: LocalPrograms
    _router: Router
    _settings: Settings

    def __init__(self, path: Path, kernel: KernelMonitor, log_writer: LogWriter) -> None:
        self._path = path
        self._kernel = kernel
        self._attached: dict[str, Interface] = {}
        self._lost: list[str] = []
        """Interfaces that the router has removed, and that the data plane has yet to detach."""
        self._macs: dict[str, Mac] = {}
        """The MAC that each interface had when it was last in use."""
        self._tapped: dict[int, str] = {}
        self._has_loopback = False
        self._links_changed = asyncio.Event()
        self._neighbor_cache = NeighborCache(self._on_neighbor_changed)
        self._log_writer = log_writer
        self._last_warnings: dict[str, str] = {}
        self._mismatches: list[str] = []
        self._shaper = Shaper()
        self._streams = TcpStreams(self._show_to_debuggers)
        self._input_queue = InputQueue(self._handle_frame)
        self._reconciling = asyncio.Lock()
        self._reloading = asyncio.Lock()
        self._debuggers: dict[ControlConnection, str] = {}
        self._started = time.monotonic()
        self._keeps_forwarding = False
        self.stopping = asyncio.Event()
        self.metrics = MetricsExporter(lambda: self._router, lambda: self._events.metrics())

    async def start(self, settings: Settings) -> None:
        """Open the data plane and start the router. Interfaces come up in `reconcile`."""
        _check_runs_live(settings)
        login, self._streams.md5_keys = _read_secrets(settings, self._path)
        self._kernel.use_names(list(settings.interfaces))
        self._kernel.load()
        self._events = EventDispatcher(settings, lambda: self._router, lambda: self._plane.name)
        limits = settings.limits.for_plane()
        self._plane, why = await open_plane(settings.dataplane, self, limits)
        log.info("router %s, on the %s data plane: %s", settings.router_id, self._plane.name, why)
        self._batching = Batching(settings, self._plane, self._links_changed.set)
        switches_unicast = settings.section_of(LdpSettings).forwarding == "lsrd"
        if not switches_unicast:
            try:
                self._plane = cast(LivePlane, KernelMpls(self._plane))
            except (Failure, OSError):
                await self._plane.close()
                raise
        host = Host(
            router_id=settings.router_id,
            clock=asyncio.get_running_loop(),
            random=Random(),
            table=ForwardingTable(self._plane, limits, settings.router_id),
            routes=self._kernel.routes,
            send=self._send,
            publish=self._events.publish,
            streams=self._streams,
            datagrams=UdpDatagrams(
                settings.router_id, self._show_to_debuggers, self._refuse_message
            ),
            time_of_day=time.time,
            mac_of=self._mac_of,
            keeps_forwarding=self._plane.outlives_its_daemon and switches_unicast,
            status_fields=self._status_fields,
            tables={"batching": self._batching.rows},
        )
        self._settings, self._router = settings, Router(settings, host)
        self._batching.follow(self._router.services.neighbors)
        self._events.mqtt.use(login)
        self._local_edge = LocalEdge(self._router)
        self._programs = LocalPrograms(host, self._local_edge, self._kernel)
        self._router.start(self._plane.stale_entries)
        self._local_edge.resume(self._plane.stale_entries)
        await self._shaper.adopt()
        if faults := await self._shape():
            await self.stop()
            raise Failure("\n".join(faults.values()))

    async def follow_kernel(self) -> None:
        """Pass link and route changes to the router as soon as the kernel reports them.

        The slower work of attaching and detaching the data plane is left to `follow_links`.
        """
        await self._kernel.follow(self._on_links_changed, self._on_routes_changed)

    async def follow_links(self) -> None:
        """Reconcile the interfaces after each change to the kernel's links."""
        while await self._links_changed.wait():
            self._links_changed.clear()
            await self.reconcile()

    async def stop(self) -> None:
        """Stop the router and close the data plane, unless the plane is to keep forwarding."""
        self.metrics.close()
        async with self._reconciling:
            self._neighbor_cache.close()
            self._programs.stop()
            if self._keeps_forwarding:
                self._attached.clear()
                await asyncio.gather(
                    self._plane.close_for_restart(),
                    self._events.mqtt.close(),
                    self._shaper.close_for_restart(),
                )
                log.info("the kernel goes on forwarding, for the next daemon to adopt")
                return
            try:
                self._router.stop()
                for name in self._attached:
                    self._input_queue.discard(name)
                self._attached.clear()  # so that timers which still fire can send nothing
            finally:
                await asyncio.gather(
                    self._events.mqtt.close(),
                    self._plane.close(),
                    self._shaper.close(),
                    remove_fallback_routes(),
                )

    async def reload(self) -> None:
        """Read the config file again and apply it, or raise `Failure`."""
        async with self._reloading:
            with systemd.reloading():
                text = await self._read(partial(read_text, self._path))
                settings = await asyncio.to_thread(_live_settings, text, self._path)
                login, md5_keys = await self._read(partial(_read_secrets, settings, self._path))
                self._streams.md5_keys = md5_keys
                await self._apply(settings, login)

    async def _read(self, read_files: Callable[[], T]) -> T:
        """Wait for a read that may hang, as on a pipe or a network file system."""
        try:
            async with asyncio.timeout(READING_TIME):
                return await asyncio.to_thread(read_files)
        except TimeoutError:
            why = f"it, or a file that it names, could not be read in {READING_TIME:g} s"
            raise Failure(f"{self._path}: {why}") from None

    async def _apply(self, settings: Settings, login: MqttLogin | None) -> None:
        await self._shaper.check(name for name, each in settings.capacities.items() if each)
        if self.stopping.is_set():
            raise Failure("the daemon is stopping")
        async with self.metrics.moving_to(settings.metrics.listen):
            self._router.reload(settings)
            self._events.mqtt.use(login)
            self._kernel.use_names(list(settings.interfaces))
        await self.reconcile()
        if faults := await self._shape():
            raise Failure("\n".join([*faults.values(), "the rest of the config is in force"]))
        log.info("reloaded %s", self._path)

    def commands(self) -> Mapping[str, ControlCommand]:
        """Return the commands of the control socket: the router's, and the daemon's own."""
        return {
            name: ControlCommand(self._run_command, each.is_privileged)
            for name, each in self._router.commands.items()
        } | {
            "debug": ControlCommand(self._debug),
            "events": ControlCommand(self._events.follow),
            "reload": ControlCommand(self._reload, is_privileged=True),
            "reserve": ControlCommand(self._reserve_with_queues, is_privileged=True),
            "stop": ControlCommand(self._stop, is_privileged=True),
        }

    def on_report(self, report: Report) -> None:
        self._local_edge.on_report(report)

    def has_address(self, packed: bytes) -> bool:
        return self._router.host.has_address(packed)

    def on_ttl_expired(self, interface: str, frame: bytes) -> None:
        self._router.host.on_ttl_expired(interface, frame)

    def on_frame(self, interface: str, frame: bytes) -> None:
        """Queue a control frame that the data plane has punted.

        Each neighbour has a queue of its own, and all other senders on a link share one. Heartbeats
        and Registers are each queued separately from other messages.
        """
        if interface == LOCAL:
            self._programs.on_kernel_report()
            return
        neighbors, mac = self._router.services.neighbors, frame[6:12]
        on_core = neighbors.pim_sender(interface, mac)
        sender = on_core.mac if on_core else neighbors.is_known(interface, mac) and mac
        queue = sender, wire.is_heartbeat(frame), wire.is_register(frame)
        if not self._input_queue.put(interface, queue, frame):
            why = f"messages on {interface} come faster than the router can take them"
            self._router.host.refuse(Drop.OVERRUN, why)

    def _handle_frame(self, interface: str, frame: bytes) -> None:
        """Decode a queued frame, and pass its message to the router."""
        try:
            message = wire.decode(frame)
        except Malformed as fault:
            self._refuse_message(f"from {frame[6:12].hex(':')} on {interface}: {fault}")
            return
        if message:
            self._show_to_debuggers("in", interface, message)
            self._router.on_message(interface, frame[6:12], message)

    def _refuse_message(self, why: str) -> None:
        self._router.host.refuse(Drop.BAD_MESSAGE, why)

    def _send(
        self, name: str, message: Message, mac: Mac | None, labels: tuple[int, ...] = ()
    ) -> None:
        if interface := self._attached.get(name):
            self._show_to_debuggers("out", name, message)
            frame = mpls.pushed(wire.encode(message, interface.mac, mac), labels)
            if isinstance(message, Query) and self._programs.has_listeners(interface.index):
                # The kernel must answer for its programs, or another DR would forget them.
                self._plane.send_and_loop_back(interface.index, frame[mpls.ETHERNET :])
            else:
                self._plane.send(name, frame)

    def _mac_of(self, name: str, address: Address) -> Mac | None:
        interface = self._attached.get(name)
        return self._neighbor_cache.mac_of(interface.index, address) if interface else None

    def _on_neighbor_changed(self, link: int) -> None:
        for name in [name for name, each in self._attached.items() if each.index == link]:
            self._router.on_link_addresses_changed(name)

    def _on_routes_changed(self, changed: Collection[Prefix] | None) -> None:
        if not self.stopping.is_set():
            self._router.on_routes_changed(changed)
            if self._unconfigured_links_for_groups() != self._tapped:
                self._links_changed.set()

    def _on_links_changed(self) -> None:
        if not self.stopping.is_set():
            self._drop_lost_interfaces()
            self._links_changed.set()

    def _drop_lost_interfaces(self) -> None:
        went_down, self._kernel.went_down = self._kernel.went_down, set()
        usable = self._usable_interfaces()
        for name, interface in list(self._attached.items()):
            index = interface.index
            if index in went_down or name not in usable or usable[name].index != index:
                del self._attached[name]
                self._lost.append(name)
                self._input_queue.discard(name)
                self._neighbor_cache.forget_link(index)
                self._router.remove_interface(name)

    async def reconcile(self) -> None:
        """Bring the router and the data plane in line with the kernel's links and the settings."""
        async with self._reconciling:
            if self.stopping.is_set():
                return
            self._warn_of_mismatches()
            self._drop_lost_interfaces()
            while self._lost:
                await self._plane.detach(self._lost.pop())
            self._follow_programs()  # before any filter is replaced, or listeners would have a gap
            for name, interface in self._usable_interfaces().items():
                if self._attached.get(name) != interface and name not in self._lost:
                    await self._attach(interface)
            await self._serve_programs()
            await self._plane.finish_takeover()
            await self._shaper.follow_links()
            await self._batching.reconcile()

    def _follow_programs(self) -> None:
        """Set the interfaces on which the router's own programs are served."""
        self._tapped = self._unconfigured_links_for_groups()
        configured = (each.index for each in self._usable_interfaces().values())
        self._programs.serve([*configured, *self._tapped])

    async def _serve_programs(self) -> None:
        self._local_edge.follow_addresses()
        try:
            await self._plane.serve_programs(self._tapped)
        except OSError as fault:
            self._warn_once(LOCAL, f"cannot be used, so programs here cannot send: {fault}")
        loopback = self._kernel.link_named(LOCAL)
        was_up, self._has_loopback = self._has_loopback, bool(loopback and loopback.is_enabled)
        if self._has_loopback and not was_up:
            await add_fallback_routes()

    def _unconfigured_links_for_groups(self) -> dict[int, str]:
        """Return the links outside the config that programs use by default, by index."""
        return {
            link.index: link.name
            for link in self._kernel.links_for_groups()
            if link.mac and self._settings.interfaces.keys().isdisjoint([link.name, *link.altnames])
        }

    async def _shape(self) -> Mapping[str, str]:
        """Install the queues that the reservations need.

        Return the reason for each failure, by name.
        """
        async with self._reconciling:
            if self.stopping.is_set():
                return {}
            shapes = self._router.get(Reservations).shapes
            self._plane.set_shaped(shapes.keys())
            return await self._shaper.reconcile(shapes)

    async def _attach(self, interface: Interface) -> None:
        try:
            await self._plane.attach(interface)
        except (Failure, OSError) as fault:  # the interface may already have vanished
            self._warn_once(interface.name, f"cannot be used: {fault}")
            return
        self._last_warnings.pop(interface.name, None)
        if interface.name in self._lost:  # the link failed during `attach`
            return
        self._attached[interface.name] = interface
        if self._macs.get(interface.name, interface.mac) != interface.mac:
            self._announce_mac(interface)
        self._macs[interface.name] = interface.mac
        self._router.set_interface(interface)

    def _announce_mac(self, interface: Interface) -> None:
        """Announce a new MAC, or neighbours' kernels would use the old one for half a minute."""
        addresses: list[Address] = [each.ip for each in interface.addresses]
        addresses += [each.ip for each in interface.ipv6]
        transport = self._settings.section_of(LdpSettings).transport_address
        for address in {*addresses, self._settings.router_id, transport}:
            if address:
                self._plane.send(interface.name, mac_announcement(address, interface.mac))

    def _usable_interfaces(self) -> dict[str, Interface]:
        """Return the configured interfaces whose links exist and are up."""
        usable: dict[int, Interface] = {}
        for name, settings in self._settings.interfaces.items():
            link = self._kernel.link_named(name)
            if link and link.mac and link.is_up and link.index not in usable:
                port = name, link.index, settings.role, link.mac, link.mtu
                addresses = self._kernel.addresses_of(link)
                usable[link.index] = Interface(*port, *addresses, settings.boundary or 0)
        return {interface.name: interface for interface in usable.values()}

    def _warn_of_mismatches(self) -> None:
        before = self._mismatches
        self._mismatches = list(find_mismatches(self._settings, self._kernel))
        for text in self._mismatches:
            if text not in before:
                log.warning("%s", text)

    def _warn_once(self, interface: str, text: str) -> None:
        """Log a warning about an interface, unless it is the same as the last one."""
        if self._last_warnings.get(interface) != text:
            self._last_warnings[interface] = text
            log.warning("%s %s", interface, text)

    def _show_to_debuggers(self, direction: str, interface: str, message: Message) -> None:
        """Show a message to each `lsrd debug` that follows its protocol."""
        for client, protocol in self._debuggers.items():
            if protocol in (message.protocol, message.also_debugged_as, _EVERY_PROTOCOL):
                line = {"time": time.time(), "direction": direction, "interface": interface}
                client.send_update(line | {"protocol": message.protocol, "message": str(message)})

    def _status_fields(self) -> dict[str, object]:
        return {
            "dataplane": self._plane.name,
            "pid": os.getpid(),
            "uptime": round(time.monotonic() - self._started, 1),
            "log_lines_dropped": self._log_writer.dropped,
            **self._events.mqtt.status(),
            **self.metrics.status(),
        }

    async def _run_command(self, client: ControlConnection, request: dict[str, Any]) -> None:
        """Run one of the router's commands.

        One that takes time is first answered with None, and is cancelled if the client leaves.
        """
        name, result = request.pop("command"), asyncio.Future[object]()
        parse = partial(validate, Document(f"lsrd {name}", request, {}))
        cancel = self._router.command(name, parse, result.set_result, client.send_update)
        if not result.done():
            client.answer(None)
            result.add_done_callback(lambda _: client.answer(result.result()))
            try:
                await client.wait_for_disconnect()
            finally:
                if cancel:
                    cancel()
        elif isinstance(answer := result.result(), Iterator):
            await client.answer_in_chunks(answer)
        else:
            client.answer(answer)

    async def _debug(self, client: ControlConnection, request: dict[str, Any]) -> None:
        protocol, known = str(request.get("protocol")), [*self._router.protocols, _EVERY_PROTOCOL]
        if protocol not in known:
            raise BadInput(f'there is no protocol "{protocol}"; {suggest(protocol, known)}')
        client.answer(None)
        self._debuggers[client] = protocol
        try:
            await client.wait_for_disconnect()
        finally:
            del self._debuggers[client]

    async def _reload(self, client: ControlConnection, request: dict[str, Any]) -> None:
        if request.get("acknowledge") is True:  # an older client takes any answer for the result
            client.answer(None)
        await self.reload()
        client.answer(str(self._path))

    async def _reserve_with_queues(
        self, client: ControlConnection, request: dict[str, Any]
    ) -> None:
        """Run the router's `reserve`, and report any failure to install the kernel's queues."""
        name, answers = request.pop("command"), list[object]()
        asked = validate(Document(f"lsrd {name}", request, {}), ReserveRequest)
        if asked.rate and (why := (await self._shape()).get(asked.interface)):
            raise Failure(why)
        self._router.command(name, lambda _: asked, answers.append, client.send_update)
        if (why := (await self._shape()).get(asked.interface)) and asked.rate:
            raise Failure(f"admitted, but {why}")
        client.answer(*answers)

    async def _stop(self, client: ControlConnection, request: dict[str, Any]) -> None:
        """Begin to stop.

        The client waits for its connection to close, which follows the clean-up.
        """
        keeps_forwarding = request.get("keep_forwarding") is True
        if keeps_forwarding and not self._plane.outlives_its_daemon:
            raise Failure(
                f"the {self._plane.name} plane forwards in the daemon, so it cannot go on"
            )
        client.answer(None)
        self._keeps_forwarding = keeps_forwarding
        self.stopping.set()
        await client.wait_for_disconnect()


def _live_settings(text: str, path: Path) -> Settings:
    """Parse and check a config. Thousands of static joins take seconds, so this has no deadline."""
    settings = settings_from(parse_document(text, str(path)))
    _check_runs_live(settings)
    return settings


def _read_secrets(settings: Settings, path: Path) -> tuple[MqttLogin | None, dict[str, bytes]]:
    """Read the files that a config names, and return the login for MQTT and the keys for LDP."""
    return read_login(settings.mqtt, path), read_md5_keys(settings.section_of(LdpSettings), path)


def _check_runs_live(settings: Settings) -> None:
    """Raise `BadInput` if a group range uses an option that only the simulator has."""
    for prefix, groups in settings.groups.items():
        if groups.is_only_simulated:
            raise BadInput(f"groups.{prefix}: only the simulator can run `{groups}`")
