"""Runs Multicast Router Discovery (RFC 4286), which announces this router to snooping switches.

A snooping switch forwards streams and membership reports only to members, and to ports where it
knows of a multicast router. Queries reveal the querier's port to it, but not the ports of other
routers.
"""

from math import ceil

from lsrd.clock import Timer
from lsrd.core.host import Host, Interface
from lsrd.core.message import Message
from lsrd.core.protocol import RouterContext, RoutingProtocol
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Mac, Role
from lsrd.services.membership.messages import Ipv6RouterDiscovery, MrdType, RouterDiscovery
from lsrd.services.membership.service import Membership
from lsrd.services.membership.settings import IgmpSettings, MldSettings

_INITIAL_ADVERTISEMENTS = 3  # section 3.1.4
_JITTER = 0.025  # section 3.1.2
_SHORT_DELAY = 0.1, 1.0
"""The range of the delay, in seconds, before an initial or a solicited Advertisement.

It satisfies MaxMessageRate, MaxInitialAdvertisementInterval and MAX_RESPONSE_DELAY.
"""


class Advertiser:
    """Sends the Advertisements of one IP version on one interface (section 3.4)."""

    def __init__(
        self, host: Host, membership: Membership, interface: str, address: Address, interval: float
    ) -> None:
        self.address = address
        self.interval = int(interval)
        self._host = host
        self._membership = membership
        self._interface = interface
        self._message = RouterDiscovery if address.version == 4 else Ipv6RouterDiscovery
        self._timer = Timer(host.clock, self._advertise)
        self._initial_left = _INITIAL_ADVERTISEMENTS
        self._is_pending = False

    def start(self) -> None:
        """Send the first Advertisement at once, since a switch withholds streams until then."""
        self._advertise()

    def stop(self) -> None:
        self._timer.stop()

    def terminate(self) -> None:
        self.stop()
        message = self._message(self.address, MrdType.TERMINATION)
        self._host.send(self._interface, message, None)

    def on_solicitation(self) -> None:
        if not self._is_pending:
            self._advertise_soon()

    def _advertise_soon(self) -> None:
        self._is_pending = True
        self._timer.start(self._host.random.uniform(*_SHORT_DELAY))

    def _advertise(self) -> None:
        self._initial_left = max(0, self._initial_left - 1)
        if self._initial_left:
            self._advertise_soon()
        else:
            self._is_pending = False
            self._timer.start(self.interval * self._host.random.uniform(1 - _JITTER, 1 + _JITTER))
        query_interval = robustness = 0
        if link := self._membership.link(self._interface, self.address.version):
            query_interval = ceil(link.timer_values.query_interval)
            robustness = link.timer_values.robustness if link.version > 1 else 0  # section 3.2.5
        message = self._message(
            self.address, MrdType.ADVERTISEMENT, self.interval, query_interval, robustness
        )
        self._host.send(self._interface, message, None)


class MulticastRouterDiscovery(RoutingProtocol):
    """Keeps an `Advertiser` for each interface and IP version.

    Core interfaces are included, because an unlabelled branch crosses a switch as plain IP
    multicast. IPv6 is advertised on an interface that has an IPv6 address, or on which MLD runs.
    An edge without a querier, such as an `upstream` one, is left out.
    """

    name = "mrd"

    def __init__(self, router: RouterContext) -> None:
        self._host = router.host
        section = router.settings.section_of
        self._settings = {4: section(IgmpSettings), 6: section(MldSettings)}
        self._membership = router.get(Membership)
        self._advertisers: dict[tuple[str, int], Advertiser] = {}
        """By interface and IP version."""
        self._membership.subscribe_to_mld(self._update)

    def stop(self) -> None:
        while self._advertisers:
            self._advertisers.popitem()[1].terminate()

    def on_interface_up(self, interface: Interface) -> None:
        self._update(interface)

    def on_interface_changed(self, interface: Interface) -> None:
        self._update(interface)

    def on_interface_down(self, interface: Interface) -> None:
        for family in self._settings:
            if advertiser := self._advertisers.pop((interface.name, family), None):
                advertiser.terminate()

    def on_reload(self) -> None:
        for interface in self._host.interfaces.values():
            self._update(interface)

    def on_message(self, interface: Interface, mac: Mac, message: Message) -> None:
        """Answer a Solicitation.

        Other routers' Advertisements and Terminations are for switches.
        """
        assert isinstance(message, RouterDiscovery)
        advertiser = self._advertisers.get((interface.name, message.address.version))
        if advertiser is None or message.kind is not MrdType.SOLICITATION:
            return
        if _is_on_link(message.address, interface):
            advertiser.on_solicitation()
        else:
            why = f"a Multicast Router Solicitation from {message.address}"
            self._host.refuse(Drop.BAD_MESSAGE, f"{why}, which is not on {interface.name}")

    def _update(self, interface: Interface) -> None:
        """Start, restart or end the interface's Advertisements, to suit it and the settings."""
        name = interface.name
        for family, settings in self._settings.items():
            interval = settings.advertisement_interval
            address = self._address(interface, family) if interval else None
            old = self._advertisers.get((name, family))
            if old and (old.address, old.interval) == (address, interval):
                continue
            if address:
                if old:
                    old.stop()
                new = Advertiser(self._host, self._membership, name, address, interval)
                self._advertisers[name, family] = new
                new.start()
            elif old:
                self._advertisers.pop((name, family)).terminate()

    def _address(self, interface: Interface, family: int) -> Address | None:
        if interface.role is Role.EDGE and not self._membership.link(interface.name, 4):
            return None
        if family == 4:
            return self._host.address_on(interface)
        has_ipv6 = interface.ipv6 or self._membership.link(interface.name, 6)
        return interface.link_local if has_ipv6 else None


def _is_on_link(sender: Address, interface: Interface) -> bool:
    """Tell whether a Solicitation's source is valid on the link (section 7).

    A switch may have no address, and an unnumbered interface has no subnet to check against.
    """
    if sender.version == 6 or sender.is_unspecified or not interface.addresses:
        return True
    return any(sender in each.network for each in interface.addresses)
