"""All that a backup RP adds, at the primary, at the backup and at the edge routers."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from ipaddress import AddressValueError, IPv4Address

from lsrd.clock import SoftState
from lsrd.core.protocol import Row
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address
from lsrd.modes.shared.failover import BackupProber, EdgeProber
from lsrd.modes.shared.messages import Mirror, RpProbe, RpStatus
from lsrd.modes.shared.settings import SharedSettings
from lsrd.trees.rendezvous.messages import Register
from lsrd.trees.rendezvous.mode import RendezvousMode
from lsrd.trees.rendezvous.registrar import RegisteredSources, lsg_row

_Pair = tuple[IPv4Address, ...]
"""A primary and its backup."""


class RpRedundancy:
    """Only the LSG is mirrored. The LIB's labels and interfaces mean nothing at another router."""

    def __init__(
        self, mode: RendezvousMode, settings: SharedSettings, changed: Callable[[], None]
    ) -> None:
        self._mode = mode
        self._services = mode.services
        self._host = mode.services.host
        self._settings = settings
        self._changed = changed
        self._followers: dict[_Pair, EdgeProber] = {}
        self._standbys: dict[_Pair, BackupProber] = {}
        self._mirrored: dict[tuple[Address, IPv4Address], Mirror] = {}
        self._fresh = SoftState(self._host.clock, self._mirrored.pop)

    @property
    def follows_any(self) -> bool:
        return bool(self._followers)

    def in_charge(self, group: Address) -> IPv4Address | None:
        """None until the backup has had time to say."""
        pair = self._mode.rps(group)
        if len(pair) < 2:
            return next(iter(pair), None)
        if pair not in self._followers:
            probe = RpProbe(self._host.router_id, pair[1], self._mode.name, group)
            self._followers[pair] = EdgeProber(
                self._services, self._settings, probe, pair[0], self._changed
            )
        return self._followers[pair].in_charge

    def follow_only(self, groups: Iterable[Address]) -> None:
        for pair in self._followers.keys() - set(map(self._mode.rps, groups)):
            self._followers.pop(pair).stop()

    def configure(self) -> None:
        pairs = {self._mode.rps(group): group for group in self._a_group_of_each_range()}
        for probers in self._followers, self._standbys:
            for pair, prober in list(probers.items()):
                if pair not in pairs:
                    probers.pop(pair).stop()
                elif self._mode.rps(prober.probe.group) != pair:
                    prober.probe = replace(prober.probe, group=pairs[pair])
        for pair, group in pairs.items():
            if pair[1:] == (self._host.router_id,) and pair not in self._standbys:
                probe = RpProbe(pair[1], pair[0], self._mode.name, group)
                adopt = partial(self._adopt, pair)
                self._standbys[pair] = BackupProber(self._services, self._settings, probe, adopt)

    def mirror(self, register: Register) -> None:
        us, pair = self._host.router_id, self._mode.rps(register.group)
        if len(pair) == 2 and pair[0] == us:
            label = self._mode.registrar.label(register.group) or 0
            row = label, register.origin, register.hold_time, register.sources if label else ()
            self._services.courier.send(Mirror(us, pair[1], register.mode, register.group, *row))

    def on_message(self, message: RpProbe | RpStatus | Mirror) -> None:
        us, pair = self._host.router_id, self._mode.rps(message.group)
        match message:
            case RpStatus():
                for prober in filter(None, (self._followers.get(pair), self._standbys.get(pair))):
                    prober.on_status(message)
            case RpProbe() if pair in self._standbys:
                self._standbys[pair].on_probe(message)
            case RpProbe() if self._mode.check_is_rp(message):
                status = RpStatus(us, message.origin, message.mode, message.group, us)
                self._services.courier.send(status)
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
            self._fresh.drop(key)
            self._mirrored.pop(key, None)
        elif key in self._mirrored or len(self._mirrored) < self._settings.max_trees:
            self._mirrored[key] = mirror
            self._fresh.hold(key, mirror.hold_time)
        else:
            why = f"no room to mirror the senders of {mirror.group}; raise shared.max-trees"
            self._host.refuse(Drop.TABLE_FULL, why)

    def _adopt(self, pair: _Pair) -> None:
        """Each sender's router gets our label for its group without having to ask."""
        for key in [key for key in self._mirrored if self._mode.rps(key[0]) == pair]:
            senders = RegisteredSources(self._mirrored.pop(key).sources, None)
            self._mode.registrar.register(*key, senders, self._fresh.remaining(key))
            self._fresh.drop(key)

    def _a_group_of_each_range(self) -> Iterator[Address]:
        """A range's first group is at its start, or just after a narrower range."""
        for prefix, _ in self._services.groups.items() if self._mode.is_in_use else ():
            if prefix.is_multicast:
                yield prefix[0]
                with suppress(AddressValueError):  # IPv6's groups end where its addresses do
                    yield prefix[-1] + 1
