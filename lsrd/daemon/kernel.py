"""Follows the namespace's links, addresses, next-hop objects, rules and routes over netlink."""

import asyncio
import time
from collections.abc import Callable, Collection, Generator
from ipaddress import IPv4Interface, IPv6Interface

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
"""Prefixes in one report of changes, besides those that concern a watched address."""

_REST = 3  # times as long as a dump or a report of changes took, before the next
_HEAD_START, _LONGEST_HEAD_START = 10e-6, 0.5  # seconds for each route in the table, and in all
_IPV6_LINK_LOCAL = b"\xfe\x80" + bytes(14)


class KernelMonitor:
    """Links have a socket of their own, so that their events never wait behind a storm of routes.

    The kernel removes routes without a notification when their link, source address or next-hop
    object goes, and it drops notifications that are not read in time. The main table is then
    dumped again in the background. No repair waits for that: see `LiveRoutes`.
    """

    def __init__(self) -> None:
        self.links: dict[int, KernelLink] = {}
        self.addresses: dict[int, list[IPv4Interface | IPv6Interface]] = {}
        self.rules: list[PolicyRule] = []
        self.main = MainTable()
        self._lookup = netlink.RouteLookup()
        self.routes = LiveRoutes(self._lookup, self.main)
        self.went_down: set[int] = set()
        """Links that have been down, however briefly, since the reader last emptied this."""
        self._configured: Collection[str] = ()
        self._nexthops: dict[int, NexthopObject] = {}
        self._readdressed: set[int] = set()
        self._link_events = Subscription(netlink.LINK_GROUPS)
        self._route_events = Subscription(netlink.ROUTE_GROUPS)
        self._wake = asyncio.Event()
        self._is_behind = False
        """Whether more notifications of routes were waiting at the end of the last turn."""
        self._suspects: set[Dependency] = set()
        """The routes that depend on these may have changed without a notification."""
        self._kernel_is_busy = False
        self._finishing: asyncio.Future[None] | None = None
        self._dump: Generator[None, None, None] | None = None
        self._dump_at: float | None = None
        self._rested_at = 0.0
        self._repairing_until = 0.0
        """A failed link's unrelated routes wait until then, so that its trees move first."""
        self._follows_a_dump = False

    def close(self) -> None:
        if self._dump:
            self._dump.close()
        for each in self._link_events, self._route_events, self._lookup:
            each.close()

    def link_named(self, name: str) -> KernelLink | None:
        """By its name, or by one of its alternative names."""
        return next((e for e in self.links.values() if name == e.name or name in e.altnames), None)

    def addresses_of(
        self, link: KernelLink
    ) -> tuple[tuple[IPv4Interface, ...], tuple[IPv6Interface, ...]]:
        found = self.addresses.get(link.index, ())
        return (
            tuple(each for each in found if isinstance(each, IPv4Interface)),
            tuple(each for each in found if isinstance(each, IPv6Interface)),
        )

    def use_names(self, configured: Collection[str]) -> None:
        """Give the config's names of interfaces. Next hops use them, even if they are altnames."""
        self._configured = configured
        self._tell_routes()
        self._wake.set()

    def load(self) -> None:
        """Read everything for the first time."""
        self._dump_all_but_routes()
        self._tell_routes()
        for _ in self._dump_routes():
            pass
        self.routes.refresh_silently()

    async def follow(
        self,
        on_links: Callable[[], None],
        on_routes: Callable[[Collection[Prefix] | None], None],
    ) -> None:
        """Call `on_links` when a link, an address or a rule has changed, and `on_routes` with the
        prefixes whose routes have changed. Those that nobody has asked about come in batches, with
        pauses while there is a backlog, so that reporting them cannot take most of the time.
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
                report_at = now + (1 + _REST) * (time.monotonic() - now)
            has_work = self._has_backlog or self.routes.has_changes
            await (asyncio.sleep(0) if has_work else self._wait())

    @property
    def is_current(self) -> bool:
        """Whether all that has been read has had its full effect."""
        is_waiting = self._suspects or self._finishing or self._deadlines()
        return not (is_waiting or self._has_backlog or self.routes.has_changes)

    @property
    def _has_backlog(self) -> bool:
        return bool(self._dump or self._is_behind or not self.routes.is_up_to_date)

    def _deadlines(self) -> list[float]:
        """When each piece of work that has been put off is due."""
        due = self._dump_at, self._repairing_until if self.main.has_affected else None
        return [each for each in due if each is not None]

    async def _wait(self) -> None:
        loop = asyncio.get_running_loop()
        sockets = self._link_events.fileno(), self._route_events.fileno()
        for each in sockets:
            loop.add_reader(each, self._wake.set)
        alarms = [
            loop.call_later(at - time.monotonic(), self._wake.set) for at in self._deadlines()
        ]
        try:
            await self._wake.wait()
        finally:
            for each in sockets:
                loop.remove_reader(each)
            for alarm in alarms:
                alarm.cancel()

    def _read_links(self) -> bool:
        """Take in the events of all but routes. True if anything has changed."""
        has_changed, until = False, time.monotonic() + SLICE
        while time.monotonic() < until and (messages := self._link_events.read()) is not None:
            for message in messages:
                has_changed |= self._take(message)
        if self._link_events.has_overflowed:
            self._dump_all_but_routes()
            self._plan_a_dump()
            has_changed = True
        if has_changed:
            self._kernel_is_busy = True
            self._tell_routes()
        return has_changed

    def _take(self, message: NetlinkMessage) -> bool:
        match message.kind:
            case netlink.RTM_NEWLINK | netlink.RTM_DELLINK:
                link = netlink.read_link(message.body)
                return bool(link and self._take_link(link, message.kind == netlink.RTM_NEWLINK))
            case netlink.RTM_NEWADDR | netlink.RTM_DELADDR:
                index, address = netlink.read_address(message.body)
                self._take_address(index, address, message.kind == netlink.RTM_NEWADDR)
            case netlink.RTM_NEWNEXTHOP:
                number, self._nexthops[number] = netlink.read_nexthop(message.body)
            case netlink.RTM_DELNEXTHOP:
                self._remove_nexthop(netlink.read_nexthop(message.body)[0])
            case netlink.RTM_NEWRULE | netlink.RTM_DELRULE:
                self.rules = netlink.dump_rules()
        return True

    def _take_link(self, link: KernelLink, exists: bool) -> bool:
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
                self._repairing_until = self._after_a_head_start()
            self._remove_nexthops_of(link.index)
        if before and (not exists or (before.is_enabled and not link.is_enabled)):
            self._suspects.add(("link", link.index))
        self._suspects.add(("dead hop", link.index))
        return True

    def _take_address(self, index: int, address: bytes, is_new: bool) -> None:
        self._readdressed.add(index)
        if is_new:
            self._suspects.add(("dead hop", index))
        else:  # the last address of a link takes the link's routes with it
            self._suspects |= {("link", index), ("source", address)}

    def _remove_nexthop(self, number: int) -> None:
        self._nexthops.pop(number, None)
        self._suspects.add(("nexthop", number))

    def _remove_nexthops_of(self, link: int) -> None:
        """The kernel does this silently when a link loses its carrier.

        The objects also leave their groups, and a group that is left empty goes too.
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

    def _tell_routes(self) -> None:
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
        """Once the kernel has finished what it announced, look again at what that may have done."""
        if self._finishing and self._finishing.done():
            self._finishing.result()
            self._finishing = None
            self.routes.invalidate_all()
        if self._kernel_is_busy and not self._finishing:
            self._kernel_is_busy = False
            loop = asyncio.get_running_loop()
            self._finishing = loop.run_in_executor(None, netlink.wait_for_changes_to_finish)
            self._finishing.add_done_callback(lambda _: self._wake.set())

    def _plan_a_dump(self) -> None:
        """Notifications are not read during a dump, so those of the repair get a head start."""
        if self._dump_at is None:
            self._dump_at = max(self._after_a_head_start(), self._rested_at)

    def _after_a_head_start(self) -> float:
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
                    self._take_route(message, *found)
                    if invalidate:
                        self.routes.invalidate(found[0])
        if self._route_events.has_overflowed:
            self._plan_a_dump()
            self.routes.recheck_all()
        if self._suspects and not (self._is_behind or self._finishing):
            if any(map(self.main.dependents, self._suspects)):
                self._plan_a_dump()
            self._suspects.clear()

    def _take_route(self, message: NetlinkMessage, key: PrefixKey, route: KernelRoute) -> None:
        if route.table != netlink.RT_TABLE_MAIN or key.startswith(_IPV6_LINK_LOCAL):
            return
        if message.kind == netlink.RTM_NEWROUTE:
            self.main.add(key, route, message.flags)
            return
        self.main.remove(key, route)
        if self._follows_a_dump and len(key) > len(_IPV6_LINK_LOCAL):
            self._plan_a_dump()  # IPv6 resumes a dump by counting, so a removal makes it skip one

    def _dump_routes(self) -> Generator[None, None, None]:
        """Replace the copy of the main table, pausing after each route."""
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
        self._rested_at = time.monotonic() + _REST * (time.monotonic() - began)
