"""Builds and sends this router's Hellos (RFC 7761, section 4.3.1).

An interface's Hello is built again only when something in it has changed. In the simulator, a
receiver therefore knows a repeated Hello by its identity.
"""

from dataclasses import replace
from functools import cache
from ipaddress import IPv6Address
from math import ceil
from typing import NamedTuple

from lsrd.core.host import Host, Interface
from lsrd.forwarding.entry import Role
from lsrd.services.neighbors.messages import (
    MAX_IPV6_ADDRESSES,
    MAX_SECONDARY_ADDRESSES,
    Capability,
    Hello,
)
from lsrd.services.neighbors.settings import NeighborSettings


class LinkFacts(NamedTuple):
    """What the Hellos on one interface say about the link."""

    interface: Interface
    priority: int
    has_plain_router: bool = False
    is_shared: bool = False
    has_pim: bool = False
    """Whether the interface is an edge with `pim`."""
    runs_ipv6: bool = False
    """Whether it also gets a Hello in IPv6."""


class HelloSender:
    def __init__(self, host: Host, settings: NeighborSettings) -> None:
        self._host = host
        self._settings = settings
        self._generations: dict[str, int] = {}
        self._built: dict[str, tuple[object, list[Hello]]] = {}
        """By interface, its latest Hellos and what they were built from, besides the config."""
        self.mldp_distance: int | None = None
        self.takes_batches = False

    def new_generation(self, interface: str) -> None:
        """Have the neighbours on a link send their state again."""
        self._generations[interface] = self._host.random.getrandbits(32)
        self._built.pop(interface, None)

    def forget(self, interface: str) -> None:
        del self._generations[interface]
        self._built.pop(interface, None)

    def on_reload(self) -> None:
        self._built.clear()

    def is_ours(self, hello: Hello) -> bool:
        """Tell whether a Hello with this router's id is from another of its own interfaces."""
        return any(hello.generation == self._generation(name) for name in self._generations)

    def send(self, link: LinkFacts, is_goodbye: bool = False) -> None:
        host, name = self._host, link.interface.name
        facts = link, host.has_edges, host.keeps_forwarding, self.mldp_distance, self.takes_batches
        built = self._built.get(name)
        if built is None or built[0] != facts:
            built = self._built[name] = facts, self._build(link)
        for hello in built[1]:
            host.send(name, replace(hello, hold_time=0) if is_goodbye else hello, None)

    def _generation(self, interface: str) -> int | None:
        return self._generations[interface] if self._settings.generation_id else None

    def _build(self, link: LinkFacts) -> list[Hello]:
        host, interface, has_pim = self._host, link.interface, link.has_pim
        is_core = interface.role is Role.CORE
        # An edge takes no label, so a neighbour there must not be offered any.
        labels = self._settings.labelled_joins and not has_pim
        mldp_distance = None if has_pim else self.mldp_distance
        capabilities = _capabilities(not has_pim, labels, host.has_edges, mldp_distance is not None)
        secondary = interface.addresses[1 : 1 + MAX_SECONDARY_ADDRESSES]
        hello = Hello(
            address=host.address_on(interface),
            hold_time=ceil(self._settings.hold_time),
            generation=self._generation(interface.name),
            priority=link.priority,
            router_id=host.router_id,
            capabilities=capabilities,
            join_attributes=labels,
            ipv6=_ipv6_address_list(interface) if is_core and interface.ipv6 else (),
            secondary=tuple(each.ip for each in secondary) if is_core or has_pim else (),
            mldp_distance=mldp_distance,
            keeps_forwarding=host.keeps_forwarding and is_core,
            follows_asserts=link.has_plain_router,
            takes_batches=self.takes_batches and is_core,
            link_is_shared=link.is_shared,
        )
        if not link.runs_ipv6:
            return [hello]
        ours = interface.link_local
        others = tuple(each for each in _ipv6_address_list(interface) if each != ours)
        return [hello, replace(hello, address=ours, ipv6=others, secondary=())]


@cache
def _capabilities(floods: bool, labelled_joins: bool, edge: bool, mldp: bool) -> Capability:
    return Capability(
        floods * Capability.FLOODS
        | labelled_joins * Capability.LABELLED_JOINS
        | edge * Capability.EDGE
        | mldp * Capability.MLDP
    )


def _ipv6_address_list(interface: Interface) -> tuple[IPv6Address, ...]:
    """Return the IPv6 addresses for a Hello.

    Link-local ones come first, since routing protocols use only those as gateways.
    """
    addresses = sorted(interface.ipv6, key=lambda each: not each.is_link_local)
    return tuple(each.ip for each in addresses[:MAX_IPV6_ADDRESSES])
