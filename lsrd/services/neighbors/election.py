"""Elects the designated router (DR) of each edge LAN, which alone serves the LAN's hosts.

The routers of this domain elect one of themselves on every edge. On an edge with `pim`, all PIM
routers take part as well (RFC 7761, section 4.3.2).
"""

from collections.abc import Callable, Collection, Mapping

from lsrd.clock import SoftState
from lsrd.core.host import Interface
from lsrd.core.protocol import RouterContext
from lsrd.forwarding.entry import LOCAL, Mac, Role
from lsrd.services.neighbors.messages import TRIGGERED_HELLO_DELAY
from lsrd.services.neighbors.neighbor import Neighbor
from lsrd.services.neighbors.pim_lan import PimLan
from lsrd.services.neighbors.settings import NeighborSettings

_HIGHEST_PRIORITY = 0xFFFFFFFF
_ANSWER_TIME = 1.0
"""Seconds in which the lsrd routers that are already on a link answer a first Hello."""


class DrElection:
    """Derives the outcome from the neighbour table, whose owner calls `elect` after each change.

    `rivals` returns the other routers of this domain on an edge. `send_hello` is called when this
    router's priority on an interface has fallen.
    """

    def __init__(
        self,
        router: RouterContext,
        pim_lans: Mapping[tuple[str, int], PimLan],
        rivals: Callable[[str], Collection[Neighbor]],
        send_hello: Callable[[Interface], None],
    ) -> None:
        self._host = host = router.host
        self._settings = router.settings.section_of(NeighborSettings)
        self._configured = router.settings
        self._pim_lans = pim_lans
        self._rivals = rivals
        self._send_hello = send_hello
        self.lans: tuple[str, ...] = ()
        self.elected_lans: tuple[str, ...] = ()
        self.lan_subscribers: list[Callable[[], None]] = []
        self.pim_lan_subscribers: list[Callable[[], None]] = []
        self.served_before: Collection[str] | None = None
        """Just after a restart, the interfaces on which the previous daemon forwarded."""
        self._pim_drs: dict[tuple[str, int], bool] = {}
        self._handovers: SoftState[str] = SoftState(host.clock, self._end_handover)
        """The LANs on which this router claims the highest priority until a new neighbour has
        learnt the members."""
        self._just_up: SoftState[str] = SoftState(host.clock)
        """The interfaces on which this router is the newcomer, and so claims no handover."""
        self._awaiting_dr: SoftState[str] = SoftState(host.clock, lambda _: self.elect())
        """After a restart, the edges with `pim` on which the DR may not have sent its Hello yet.

        To serve their hosts meanwhile could double a stream. It would also claim stale branches,
        which that Hello would then remove before the Joins for them have come again.
        """

    def is_dr(self, interface: str, version: int) -> bool:
        return self._pim_drs.get((interface, version), interface in self.elected_lans)

    def priority(self, interface: str) -> int:
        return _HIGHEST_PRIORITY if interface in self._handovers else self._settings.priority

    def is_silent_on(self, interface: str) -> bool:
        """Tell whether an edge has no election: `LOCAL`, or one where this router is a host."""
        configured = self._configured.interfaces.get(interface)
        return (
            interface == LOCAL if configured is None else configured.upstream and not configured.pim
        )

    def on_interface_up(self, interface: str) -> None:
        self._just_up.hold(interface, _ANSWER_TIME)

    def on_interface_down(self, interface: str) -> None:
        self._handovers.drop(interface)

    def on_pim_enabled(self, interface: str) -> None:
        if self.served_before is not None:
            self._awaiting_dr.hold(interface, TRIGGERED_HELLO_DELAY)

    def on_newcomer(self, interface: str) -> None:
        """Stay the DR of a LAN with running streams, until a new neighbour has the members."""
        is_dr = self.is_dr(interface, 4) and self.is_dr(interface, 6)
        if is_dr and interface not in self._just_up:
            branches = (branch for entry in self._host.table for branch in entry.branches)
            if any(each.interface == interface for each in branches):
                self._handovers.hold(interface, self._settings.handover_time)

    def elect(self) -> None:
        if not (self._host.has_edges or self.lans or self._pim_drs):
            return
        self._elect_on_pim_lans()
        edges = [each for each in self._host.interfaces.values() if each.role is Role.EDGE]
        elected = tuple(edge.name for edge in edges if self._is_elected(edge))
        names = (edge.name for edge in edges)
        lans = tuple(name for name in names if name in elected or (name, 4) in self._pim_lans)
        if (lans, elected) != (self.lans, self.elected_lans):
            self.lans, self.elected_lans = lans, elected
            for changed in self.lan_subscribers:
                changed()

    def _elect_on_pim_lans(self) -> None:
        before, self._pim_drs = self._pim_drs, {}
        for key, lan in self._pim_lans.items():
            if lan.elect(self.priority(lan.interface)):
                dr = lan.dr.hello.address if lan.dr else lan.address
                text = f"the DR of {lan.interface} is {dr}{'' if lan.dr else ', this router'}"
                self._host.report("dr", text, interface=lan.interface, dr=dr)
            # A router of this domain that sends no IPv6 Hellos goes by the election in IPv4.
            interface, heard = self._host.interfaces.get(lan.interface), lan.neighbors.values()
            self._pim_drs[key] = bool(
                lan.dr is None
                and lan.interface not in self._awaiting_dr
                and interface
                and self._is_elected(interface, {n.mac for n in heard})
            )
        if self._pim_drs != before:
            for changed in self.pim_lan_subscribers:
                changed()

    def _is_elected(self, interface: Interface, besides: Collection[Mac] = ()) -> bool:
        """Tell whether this router is elected among those of its domain, `besides` some.

        The highest priority wins, and then the highest address.
        """
        if self.is_silent_on(interface.name):
            return True
        if self.served_before is not None and interface.name not in self.served_before:
            return False
        ours = self.priority(interface.name), self._host.address_on(interface)
        return not any(
            (rival.hello.priority or 0, rival.hello.address) > ours
            for rival in self._rivals(interface.name)
            if rival.mac not in besides
        )

    def _end_handover(self, interface: str) -> None:
        self._send_hello(self._host.interfaces[interface])
        self.elect()
