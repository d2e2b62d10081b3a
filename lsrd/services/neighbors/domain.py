"""Tells which of the lsrd routers on an edge LAN belong to this router's domain.

Only those take part in the LAN's election. A host can send a Hello, but it cannot make the core
lead to the router id that it names.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from ipaddress import IPv4Address
from math import ceil

from lsrd.clock import SoftState
from lsrd.core.host import Host
from lsrd.forwarding.entry import Mac, Role
from lsrd.services.neighbors.messages import Hello
from lsrd.services.neighbors.settings import NeighborSettings


class Domain:
    """The ids of the routers that the core leads to. Test one with `router_id in domain`.

    Any other router on an edge is a stranger. Its Hello is kept, and counts as soon as the core
    leads to that router. A router that has just started hears the DR before it has any route. If it
    waited for the DR's next Hello, both routers would deliver until then.
    """

    def __init__(self, host: Host, settings: NeighborSettings) -> None:
        self._host, self._settings = host, settings
        self.link_state_reaches: Callable[[IPv4Address], bool] = lambda _: False
        """Set by the link-state service. Its paths carry streams even where no route does."""
        self._hellos: dict[tuple[str, Mac], Hello] = {}
        self._strangers: SoftState[tuple[str, Mac]] = SoftState(host.clock, self._hellos.pop)

    def __contains__(self, router: IPv4Address) -> bool:
        by = (self._host.interfaces.get(hop.interface) for hop in self._host.routes.lookup(router))
        is_routed = any(interface and interface.role is Role.CORE for interface in by)
        return is_routed or self.link_state_reaches(router)

    def keep(self, interface: str, mac: Mac, hello: Hello) -> bool:
        """Keep a stranger's Hello for its hold time. Return True if it is new or has restarted."""
        before = self._hellos.get((interface, mac))
        on_link = sum(name == interface for name, _ in self._hellos)
        if hello.router_id is None or (not before and on_link >= self._settings.max_per_interface):
            return False
        self._hellos[interface, mac] = hello
        self._strangers.hold((interface, mac), hello.hold_time)
        return before is None or before.generation != hello.generation

    def forget(self, interface: str, mac: Mac | None = None) -> None:
        """Forget one stranger, or all of those on an interface."""
        for key in [key for key in self._hellos if key[0] == interface and mac in (None, key[1])]:
            del self._hellos[key]
            self._strangers.drop(key)

    def take_newcomers(self) -> Iterator[tuple[str, Mac, Hello]]:
        """Remove and yield the strangers that are now in the domain.

        Each Hello has what is left of its hold time.
        """
        for (interface, mac), hello in list(self._hellos.items()):
            if hello.router_id and hello.router_id in self:
                hold_time = ceil(self._strangers.remaining((interface, mac)))
                self.forget(interface, mac)
                yield interface, mac, replace(hello, hold_time=hold_time)
