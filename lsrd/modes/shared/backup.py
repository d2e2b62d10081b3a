"""Lets a backup RP stand in for the primary RP of a shared tree.

The primary mirrors its table of senders to the backup, and the backup adopts that copy when it
takes over. The shared-tree paper (Matrawy et al.) calls that table the LSG, for Label for Source
and Group.

The backup probes the primary, and decides which of the two is active. Edge routers probe the backup
to learn that decision, so that they all agree.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from ipaddress import AddressValueError, IPv4Address

from lsrd.clock import SoftState, Timer
from lsrd.core.host import periodic
from lsrd.core.protocol import Row
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address
from lsrd.modes.shared.messages import Mirror, RpProbe, RpStatus
from lsrd.modes.shared.settings import SharedSettings
from lsrd.trees.rendezvous.messages import Register
from lsrd.trees.rendezvous.mode import RendezvousMode
from lsrd.trees.rendezvous.registrar import RegisteredSources, lsg_row

_MAX_RECENT_PROBES = 4096

_RpPair = tuple[IPv4Address, ...]
"""The router ids of a primary RP and of its backup."""


class RpRedundancy:
    """This router's part in RP redundancy, as a primary, a backup or an edge router.

    Only the LSG is mirrored, since the LIB's labels and interfaces mean nothing at another router.
    `changed` is called when the active RP of some group changes.
    """

    def __init__(
        self, mode: RendezvousMode, settings: SharedSettings, changed: Callable[[], None]
    ) -> None:
        self._mode = mode
        self.services = mode.services
        self._host = mode.services.host
        self.settings = settings
        self.changed = changed
        self._edge_probers: dict[_RpPair, EdgeProber] = {}
        self._backup_probers: dict[_RpPair, BackupProber] = {}
        self._mirrored: dict[tuple[Address, IPv4Address], Mirror] = {}
        self._mirror_timers = SoftState(self._host.clock, self._mirrored.pop)

    @property
    def is_probing(self) -> bool:
        return bool(self._edge_probers)

    def active_rp(self, group: Address) -> IPv4Address | None:
        """Return the group's active RP, or None while the backup's first answer is awaited.

        The first call for a pair of RPs starts probing the backup.
        """
        pair = self._mode.rps(group)
        if len(pair) < 2:
            return next(iter(pair), None)
        if pair not in self._edge_probers:
            probe = RpProbe(self._host.router_id, pair[1], self._mode.name, group)
            self._edge_probers[pair] = EdgeProber(self, probe, primary=pair[0])
        return self._edge_probers[pair].active_rp

    def stop_unused_probers(self, groups: Iterable[Address]) -> None:
        """Stop probing the backup RPs that serve none of these groups."""
        for pair in self._edge_probers.keys() - set(map(self._mode.rps, groups)):
            self._edge_probers.pop(pair).stop()

    def configure(self) -> None:
        """Match the probers to the config. A backup RP probes each of its primaries."""
        pairs = {self._mode.rps(group): group for group in self._sample_groups()}
        for probers in self._edge_probers, self._backup_probers:
            for pair, prober in list(probers.items()):
                if pair not in pairs:
                    probers.pop(pair).stop()
                elif self._mode.rps(prober.probe.group) != pair:
                    prober.probe = replace(prober.probe, group=pairs[pair])
        for pair, group in pairs.items():
            if pair[1:] == (self._host.router_id,) and pair not in self._backup_probers:
                probe = RpProbe(pair[1], pair[0], self._mode.name, group)
                self._backup_probers[pair] = BackupProber(self, probe, partial(self._adopt, pair))

    def mirror(self, register: Register) -> None:
        """Copy a Register to the backup RP, if this router is the group's primary."""
        us, pair = self._host.router_id, self._mode.rps(register.group)
        if len(pair) == 2 and pair[0] == us:
            label = self._mode.registrar.label(register.group) or 0
            row = label, register.origin, register.hold_time, register.sources if label else ()
            self.services.courier.send(Mirror(us, pair[1], register.mode, register.group, *row))

    def on_message(self, message: RpProbe | RpStatus | Mirror) -> None:
        us, pair = self._host.router_id, self._mode.rps(message.group)
        match message:
            case RpStatus():
                probers = self._edge_probers.get(pair), self._backup_probers.get(pair)
                for prober in filter(None, probers):
                    prober.on_status(message)
            case RpProbe() if pair in self._backup_probers:
                self._backup_probers[pair].on_probe(message)
            case RpProbe() if self._mode.check_is_rp(message):
                status = RpStatus(us, message.origin, message.mode, message.group, us)
                self.services.courier.send(status)
            case Mirror() if pair == (message.origin, us):
                self._on_mirror(message)

    def rows(self) -> Iterator[Row]:
        for (group, edge), mirror in self._mirrored.items():
            for source in mirror.sources:
                row = lsg_row(mirror.mode, group, mirror.label, source, None, edge)
                yield row | {"mirror_of": str(mirror.origin)}

    def _on_mirror(self, mirror: Mirror) -> None:
        key = mirror.group, mirror.edge
        if not mirror.sources:
            self._mirror_timers.drop(key)
            self._mirrored.pop(key, None)
        elif key in self._mirrored or len(self._mirrored) < self.settings.max_trees:
            self._mirrored[key] = mirror
            self._mirror_timers.hold(key, mirror.hold_time)
        else:
            why = f"no room to mirror the senders of {mirror.group}; raise shared.max-trees"
            self._host.refuse(Drop.TABLE_FULL, why)

    def _adopt(self, pair: _RpPair) -> None:
        """Register the mirrored senders here, so that their routers get our label unasked."""
        for key in [key for key in self._mirrored if self._mode.rps(key[0]) == pair]:
            senders = RegisteredSources(self._mirrored.pop(key).sources, None)
            self._mode.registrar.register(*key, senders, self._mirror_timers.remaining(key))
            self._mirror_timers.drop(key)

    def _sample_groups(self) -> Iterator[Address]:
        """Yield addresses that include a group of every configured range.

        A range's first group is either at its start, or just after a narrower range.
        """
        for prefix, _ in self.services.groups.items() if self._mode.is_in_use else ():
            if prefix.is_multicast:
                yield prefix[0]
                with suppress(AddressValueError):  # no address follows the last IPv6 group
                    yield prefix[-1] + 1


class _Prober:
    """Probes one RP every `probe-interval`, and notices when it has been silent for `dead-time`."""

    def __init__(self, owner: RpRedundancy, probe: RpProbe, first_timeout: float) -> None:
        self.probe = probe
        self._services = owner.services
        self._settings = settings = owner.settings
        host = owner.services.host
        self._dead_timer = Timer(host.clock, self._on_dead)
        self._probe_timer = periodic(host, lambda: settings.probe_interval, self._send_probe)
        self._dead_timer.start(first_timeout)
        self._probe_timer.start()
        self._send_probe()

    def on_status(self, status: RpStatus) -> None:
        if status.origin == self.probe.destination:
            self._dead_timer.start(self._settings.dead_time)
            self._on_answer(status.in_charge)

    def stop(self) -> None:
        self._dead_timer.stop()
        self._probe_timer.stop()

    def _send_probe(self) -> None:
        self._services.courier.send(self.probe)

    def _on_answer(self, active_rp: IPv4Address) -> None:
        raise NotImplementedError

    def _on_dead(self) -> None:
        raise NotImplementedError


class EdgeProber(_Prober):
    """Asks the backup which RP is active, and assumes the primary if the backup does not answer."""

    def __init__(self, owner: RpRedundancy, probe: RpProbe, primary: IPv4Address) -> None:
        self.active_rp: IPv4Address | None = None
        self._primary = primary
        self._changed = owner.changed
        super().__init__(owner, probe, first_timeout=owner.settings.join_wait)

    def _on_answer(self, active_rp: IPv4Address) -> None:
        if active_rp != self.active_rp and active_rp in (self._primary, self.probe.destination):
            self.active_rp = active_rp
            self._changed()

    def _on_dead(self) -> None:
        if self.active_rp:  # the first time-out is too short to show a failure
            probe = self.probe
            self._services.courier.report_unreachable("backup RP", probe.destination, probe.group)
        self._dead_timer.start(self._settings.dead_time)
        self._on_answer(self._primary)


class BackupProber(_Prober):
    """Takes over when the primary stops answering, and hands back after a hold-down."""

    def __init__(self, owner: RpRedundancy, probe: RpProbe, took_over: Callable[[], None]) -> None:
        self._active_rp = probe.destination
        self._took_over = took_over
        self._has_served = False
        """Whether an edge router was told to use the backup. If not, no hold-down is needed."""
        self._recent_probes: SoftState[RpProbe] = SoftState(owner.services.host.clock)
        self._hold_down = Timer(owner.services.host.clock, self._hand_back)
        super().__init__(owner, probe, first_timeout=owner.settings.dead_time)

    def on_probe(self, probe: RpProbe) -> None:
        if len(self._recent_probes) < _MAX_RECENT_PROBES or probe in self._recent_probes:
            self._recent_probes.hold(probe, self._settings.dead_time)
        self._answer(probe)

    def stop(self) -> None:
        super().stop()
        self._hold_down.stop()

    def _answer(self, probe: RpProbe) -> None:
        us = self.probe.origin
        self._has_served |= self._active_rp == us
        status = RpStatus(us, probe.origin, probe.mode, probe.group, self._active_rp)
        self._services.courier.send(status)

    def _on_answer(self, active_rp: IPv4Address) -> None:
        if self._active_rp == self.probe.origin and not self._hold_down.running:
            self._hold_down.start(self._settings.hold_down if self._has_served else 0.0)

    def _on_dead(self) -> None:
        self._hold_down.stop()
        if self._active_rp != self.probe.origin:
            self._announce(self.probe.origin, "is silent, so this router takes over")
            self._took_over()

    def _hand_back(self) -> None:
        self._has_served = False
        self._announce(self.probe.destination, "is in charge again")

    def _announce(self, active_rp: IPv4Address, what: str) -> None:
        """Change the active RP, and tell the edge routers that have probed lately."""
        self._active_rp = active_rp
        self._services.host.report("rp", f"the RP {self.probe.destination} {what}")
        for probe in self._recent_probes:
            self._answer(probe)
