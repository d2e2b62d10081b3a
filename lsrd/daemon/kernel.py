"""Monitors the kernel's links, addresses, next-hop objects, policy rules and routes over netlink.

It keeps the daemon's copy of them current, and tells the daemon what has changed. The work is done
in short slices, so that a large routing table never stalls the router.
"""

import asyncio
import time
from collections.abc import Callable, Collection, Generator
from ipaddress import IPv4Interface, IPv6Interface, ip_address

from lsrd.daemon import netlink
from lsrd.daemon.fib import Dependency, MainTable, with_route
from lsrd.daemon.netlink import (
    KernelLink,
    KernelRoute,
    NetlinkMessage,
    NexthopObject,
    PolicyRule,
    PrefixKey,
    Subscription,
)
from lsrd.daemon.routes import LiveRoutes
from lsrd.forwarding.entry import Prefix

SLICE = 0.002
"""Seconds spent on one kind of work before the other kinds, sockets and timers have their turn."""
BATCH = 256
"""The most prefixes in one report of changes, besides those that concern a watched address."""

_PAUSE_FACTOR = 3  # after a dump or a report of changes, pause for this multiple of its time
# Seconds for which tree repair goes first: so many for each route in the table, up to a limit.
_HEAD_START, _LONGEST_HEAD_START = 10e-6, 0.5
_IPV6_LINK_LOCAL = b"\xfe\x80" + bytes(14)
_SAMPLE_GROUPS = tuple(map(ip_address, ["232.0.0.0", "239.0.0.0", "ff0e::"]))


class KernelMonitor:
    """Mirrors the network namespace's state, from netlink notifications and dumps.

    Link events have a socket of their own, so that they never wait behind a storm of route events.

    The kernel removes routes without a notification when their link, source address or next-hop
    object goes, and it drops notifications that are not read in time. The main table is then dumped
    again in the background. Tree repair does not wait for that dump: see `LiveRoutes`.
    """

    def __init__(self) -> None:
        self.links: dict[int, KernelLink] = {}
        self.addresses: dict[int, list[IPv4Interface | IPv6Interface]] = {}
        self.rules: list[PolicyRule] = []
        self.main = MainTable()
        self._lookup = netlink.RouteLookup()
        self.routes = LiveRoutes(self._lookup, self.main)
        self.went_down: set[int] = set()
        """Links that have been down, however briefly, since the daemon last emptied this set."""
        self._configured: Collection[str] = ()
        self._nexthops: dict[int, NexthopObject] = {}
        self._readdressed: set[int] = set()
        self._link_events = Subscription(netlink.LINK_GROUPS)
        self._route_events = Subscription(netlink.ROUTE_GROUPS)
        self._wake = asyncio.Event()
        self._is_behind = False
        """Whether more route notifications were waiting at the end of the last slice."""
        self._suspect_dependencies: set[Dependency] = set()
        """Dependencies whose routes the kernel may have changed without a notification."""
        self._kernel_is_busy = False
        self._rtnl_wait: asyncio.Future[None] | None = None
        self._dump: Generator[None, None, None] | None = None
        self._dump_at: float | None = None
        self._earliest_dump = 0.0
        self._repairing_until = 0.0
        """After a link fails, unwatched routes wait until this time, so that trees move first."""
        self._follows_a_dump = False

    def close(self) -> None:
        if self._dump:
            self._dump.close()
        for each in self._link_events, self._route_events, self._lookup:
            each.close()

    def link_named(self, name: str) -> KernelLink | None:
        """Return the link that has this name or alternative name."""
        return next((e for e in self.links.values() if name == e.name or name in e.altnames), None)

    def addresses_of(
        self, link: KernelLink
    ) -> tuple[tuple[IPv4Interface, ...], tuple[IPv6Interface, ...]]:
        """Return a link's IPv4 addresses and its IPv6 addresses."""
        found = self.addresses.get(link.index, ())
        return (
            tuple(each for each in found if isinstance(each, IPv4Interface)),
            tuple(each for each in found if isinstance(each, IPv6Interface)),
        )

    def links_for_groups(self) -> list[KernelLink]:
        """Return the links that the kernel picks for a program that names none for a group."""
        found = (self._lookup.match(group.packed) for group in _SAMPLE_GROUPS if group.version == 6)
        indexes = [hop.link for each in found if each for hop in each[1].hops]
        names = (hop.interface for group in _SAMPLE_GROUPS for hop in self.routes.lookup(group))
        return list(filter(None, [*map(self.links.get, indexes), *map(self.link_named, names)]))

    def use_names(self, configured: Collection[str]) -> None:
        """Set the interface names of the config. Next hops use them, even if they are altnames."""
        self._configured = configured
        self._update_routes()
        self._wake.set()

    def load(self) -> None:
        """Read all of the kernel's state for the first time."""
        self._dump_all_but_routes()
        self._update_routes()
        for _ in self._dump_routes():
            pass
        self.routes.refresh_silently()

    async def follow(
        self,
        on_links: Callable[[], None],
        on_routes: Callable[[Collection[Prefix] | None], None],
    ) -> None:
        """Process notifications for ever, and report the changes.

        `on_links` is called when a link, an address or a rule has changed. `on_routes` is called
        with the prefixes whose routes have changed, or None for all. Prefixes that concern no
        watched address come in batches, with pauses while there is a backlog, so that reporting
        them cannot take most of the time.
        """
        report_at = 0.0
        while True:
            self._wake.clear()
            if self._read_links():
                on_links()
            self._follow_silent_changes()
            self._read_routes()
            self.routes.refresh(SLICE)
            now = time.monotonic()
            if now >= self._repairing_until:
                self.routes.refresh_affected(BATCH - self.routes.backlog)
            is_due = now >= report_at or not self._has_backlog
            changed = self.routes.take_changes(others=BATCH if is_due else 0)
            if changed is None or changed:
                on_routes(changed)
                report_at = now + (1 + _PAUSE_FACTOR) * (time.monotonic() - now)
            has_work = self._has_backlog or self.routes.has_changes
            await (asyncio.sleep(0) if has_work else self._wait())

    @property
    def is_current(self) -> bool:
        """Whether every notification that has been read is fully processed."""
        is_waiting = self._suspect_dependencies or self._rtnl_wait or self._deadlines()
        return not (is_waiting or self._has_backlog or self.routes.has_changes)

    @property
    def _has_backlog(self) -> bool:
        return bool(self._dump or self._is_behind or not self.routes.is_up_to_date)

    def _deadlines(self) -> list[float]:
        """Return the time at which each piece of deferred work is due."""
        due = self._dump_at, self._repairing_until if self.main.has_affected else None
        return [each for each in due if each is not None]

    async def _wait(self) -> None:
        loop = asyncio.get_running_loop()
        sockets = self._link_events.fileno(), self._route_events.fileno()
        for each in sockets:
            loop.add_reader(each, self._wake.set)
        timers = [
            loop.call_later(at - time.monotonic(), self._wake.set) for at in self._deadlines()
        ]
        try:
            await self._wake.wait()
        finally:
            for each in sockets:
                loop.remove_reader(each)
            for timer in timers:
                timer.cancel()

    def _read_links(self) -> bool:
        """Process all notifications except those of routes. Tell whether anything has changed."""
        has_changed, until = False, time.monotonic() + SLICE
        while time.monotonic() < until and (messages := self._link_events.read()) is not None:
            for message in messages:
                has_changed |= self._apply(message)
        if self._link_events.has_overflowed:
            self._dump_all_but_routes()
            self._schedule_dump()
            has_changed = True
        if has_changed:
            self._kernel_is_busy = True
            self._update_routes()
        return has_changed

    def _apply(self, message: NetlinkMessage) -> bool:
        match message.kind:
            case netlink.RTM_NEWLINK | netlink.RTM_DELLINK:
                link = netlink.read_link(message.body)
                return bool(link and self._apply_link(link, message.kind == netlink.RTM_NEWLINK))
            case netlink.RTM_NEWADDR | netlink.RTM_DELADDR:
                index, address = netlink.read_address(message.body)
                self._apply_address(index, address, message.kind == netlink.RTM_NEWADDR)
            case netlink.RTM_NEWNEXTHOP:
                number, self._nexthops[number] = netlink.read_nexthop(message.body)
            case netlink.RTM_DELNEXTHOP:
                self._remove_nexthop(netlink.read_nexthop(message.body)[0])
            case netlink.RTM_NEWRULE | netlink.RTM_DELRULE:
                self.rules = netlink.dump_rules()
        return True

    def _apply_link(self, link: KernelLink, exists: bool) -> bool:
        before = self.links.get(link.index)
        if exists and link == before:
            return False
        if exists:
            self.links[link.index] = link
        else:
            self.links.pop(link.index, None)
            self.addresses.pop(link.index, None)
        if before and before.is_up and not (exists and link.is_up):
            self.went_down.add(link.index)
            if not self.main.has_affected:
                self._repairing_until = self._end_of_head_start()
            self._remove_nexthops_of(link.index)
        if before and (not exists or (before.is_enabled and not link.is_enabled)):
            self._suspect_dependencies.add(("link", link.index))
        self._suspect_dependencies.add(("dead hop", link.index))
        return True

    def _apply_address(self, index: int, address: bytes, is_new: bool) -> None:
        self._readdressed.add(index)
        if is_new:
            self._suspect_dependencies.add(("dead hop", index))
        else:  # the last address of a link takes the link's routes with it
            self._suspect_dependencies |= {("link", index), ("source", address)}

    def _remove_nexthop(self, number: int) -> None:
        self._nexthops.pop(number, None)
        self._suspect_dependencies.add(("nexthop", number))

    def _remove_nexthops_of(self, link: int) -> None:
        """Remove a link's next-hop objects, as the kernel silently does on loss of carrier.

        The objects also leave their groups, and a group that is left empty is removed too.
        """
        gone = {n for n, each in self._nexthops.items() if each.hop and each.hop.link == link}
        for number, each in list(self._nexthops.items()):
            members = tuple(member for member in each.members if member not in gone)
            if number in gone or (each.members and not members):
                self._remove_nexthop(number)
            elif members != each.members:
                self._nexthops[number] = NexthopObject(members=members)

    def _dump_all_but_routes(self) -> None:
        self._link_events.restart()
        self.links = {link.index: link for link in netlink.dump_links()}
        self.addresses = netlink.dump_addresses()
        self._nexthops = netlink.dump_nexthops()
        self.rules = netlink.dump_rules()

    def _update_routes(self) -> None:
        """Pass the current links, addresses and next-hop objects to the route tables."""
        while self._readdressed:
            index = self._readdressed.pop()
            self.addresses.pop(index, None)
            self.addresses |= netlink.dump_addresses(index)
        names = {link.index: link.name for link in self.links.values() if link.is_up}
        for name in reversed(list(self._configured)):  # of two names for a link, the first counts
            if (link := self.link_named(name)) and link.is_up:
                names[link.index] = name
        self.main.set_links(names)
        self.main.set_nexthops(self._nexthops.copy())
        own = (address.ip for addresses in self.addresses.values() for address in addresses)
        self.routes.set_interfaces(self._configured, own)
        self.routes.invalidate_all()

    def _follow_silent_changes(self) -> None:
        """Recheck the routes once the kernel has finished the changes that it announced."""
        if self._rtnl_wait and self._rtnl_wait.done():
            self._rtnl_wait.result()
            self._rtnl_wait = None
            self.routes.invalidate_all()
        if self._kernel_is_busy and not self._rtnl_wait:
            self._kernel_is_busy = False
            loop = asyncio.get_running_loop()
            self._rtnl_wait = loop.run_in_executor(None, netlink.wait_for_changes_to_finish)
            self._rtnl_wait.add_done_callback(lambda _: self._wake.set())

    def _schedule_dump(self) -> None:
        """Schedule a dump of the main table.

        Notifications are not read during a dump, so it waits until those of a repair are in.
        """
        if self._dump_at is None:
            self._dump_at = max(self._end_of_head_start(), self._earliest_dump)

    def _end_of_head_start(self) -> float:
        """Return the time until which bulk work on routes waits for trees to be repaired."""
        return time.monotonic() + min(_HEAD_START * len(self.main.routes), _LONGEST_HEAD_START)

    def _read_routes(self) -> None:
        """Spend a slice on the dump if one is under way, and otherwise on notifications."""
        now = time.monotonic()
        if self._dump_at is not None and now >= self._dump_at and not self._dump:
            self._dump, self._dump_at = self._dump_routes(), None
        was_behind, self._is_behind = self._is_behind, True
        if self._dump:
            for _ in self._dump:
                if time.monotonic() >= now + SLICE:
                    break
            else:
                self._dump = None
        else:
            self._read_notifications(now + SLICE, invalidate=not was_behind)
        if was_behind or self._is_behind:  # the change that matters may be far back in the queue
            self.routes.recheck_all()

    def _read_notifications(self, until: float, invalidate: bool) -> None:
        while time.monotonic() < until:
            if (messages := self._route_events.read()) is None:
                self._is_behind = self._follows_a_dump = False
                break
            for message in messages:
                if found := netlink.read_route(message.body):
                    self._apply_route(message, *found)
                    if invalidate:
                        self.routes.invalidate(found[0])
        if self._route_events.has_overflowed:
            self._schedule_dump()
            self.routes.recheck_all()
        if self._suspect_dependencies and not (self._is_behind or self._rtnl_wait):
            if any(map(self.main.dependents, self._suspect_dependencies)):
                self._schedule_dump()
            self._suspect_dependencies.clear()

    def _apply_route(self, message: NetlinkMessage, key: PrefixKey, route: KernelRoute) -> None:
        if route.table != netlink.RT_TABLE_MAIN or key.startswith(_IPV6_LINK_LOCAL):
            return
        if message.kind == netlink.RTM_NEWROUTE:
            self.main.add(key, route, message.flags)
            return
        self.main.remove(key, route)
        if self._follows_a_dump and len(key) > len(_IPV6_LINK_LOCAL):
            self._schedule_dump()  # an IPv6 dump resumes by count, so a removal skips a route

    def _dump_routes(self) -> Generator[None, None, None]:
        """Replace the copy of the main table, yielding after each route to allow a pause."""
        began = time.monotonic()
        self._route_events.restart()
        fresh: dict[PrefixKey, tuple[KernelRoute, ...]] = {}
        for key, route in netlink.dump_main_table():
            if not key.startswith(_IPV6_LINK_LOCAL):  # every link has that route
                fresh[key] = with_route(key, fresh.get(key, ()), route, netlink.NLM_F_APPEND)
            yield
        for key in [*fresh, *(self.main.routes.keys() - fresh.keys())]:
            self.main.put(key, fresh.get(key, ()))
            yield
        self._follows_a_dump = True
        self._earliest_dump = time.monotonic() + _PAUSE_FACTOR * (time.monotonic() - began)
