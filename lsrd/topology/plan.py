"""Derives from a topology all that is needed to build it: addresses, MTUs and router configs.

The plan groups links into segments, gives each the role core or edge, and numbers every interface.
The simulator, the lab and containers all work from the same plan.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from ipaddress import (
    IPv4Address,
    IPv4Interface,
    IPv4Network,
    IPv6Address,
    IPv6Interface,
    ip_interface,
)
from itertools import count
from typing import TYPE_CHECKING, Any

from lsrd.config.document import Document
from lsrd.core.scopes import link_local_of
from lsrd.errors import BadInput
from lsrd.forwarding.entry import MAX_DEPTH, MAX_FAN_OUT, Address, Mac, Role
from lsrd.forwarding.ipv6 import MIN_MTU
from lsrd.forwarding.resources import MAX_CAPACITY, MIN_CAPACITY
from lsrd.topology.addresses import AddressAllocator, only_ipv4
from lsrd.topology.ipv6 import Ipv6Allocator, is_dual_stack, only_ipv6
from lsrd.topology.model import (
    InterfaceAddress,
    Link,
    LinkEnd,
    Node,
    NodeKind,
    StaticRoute,
    Topology,
)
from lsrd.topology.names import join_names
from lsrd.topology.segments import broadcast_domains, nodes_on, role_of
from lsrd.topology.sites import IPV6_RP, RpAddresses, configured_rps, site_lsrs
from lsrd.units import rate_text

if TYPE_CHECKING:
    from lsrd.trees.mode import Mode

EDGE_MTU = 1500
MAX_MTU = 65535
LABEL_HEADROOM = 4 * MAX_DEPTH


@dataclass(slots=True, eq=False)
class Segment:
    """One broadcast domain: a link, or LANs with their links.

    It is an edge if it has a host or a customer's PIM router.
    """

    role: Role
    links: list[Link]
    has_pim_router: bool = False
    """Whether a customer's PIM router is on it. Routes cross such an edge, and no other."""
    attachments: list["Attachment"] = field(default_factory=list, repr=False)
    """The routers' interfaces, and then the hosts'. The ports of a LAN are not included."""


@dataclass(frozen=True, slots=True, eq=False)
class Attachment:
    """One interface of one node."""

    node: str
    name: str
    mac: Mac
    mtu: int
    addresses: tuple[IPv4Interface, ...]
    """The IPv4 addresses. The first is in the segment's shared subnet. A LAN's port has none."""
    ipv6: tuple[IPv6Interface, ...]
    """With dual stack, the last is link-local, and on an edge the first is in its subnet."""
    link: Link
    segment: Segment

    @property
    def role(self) -> Role:
        return self.segment.role

    @property
    def address(self) -> IPv4Address:
        return self.addresses[0].ip

    @property
    def every_address(self) -> list[InterfaceAddress]:
        return [*self.addresses, *self.ipv6]

    @property
    def link_local(self) -> IPv6Address:
        return self.ipv6[-1].ip

    def address_for(self, group: Address) -> Address:
        """Return the address from which a host sends to this group."""
        return self.address if group.version == 4 else self.ipv6[0].ip

    def carries(self, route: StaticRoute) -> bool:
        """Tell whether a route that the topology gives can leave by this interface."""
        if route.interface not in (None, self.name):
            return False
        gateway, own = route.gateway, self.every_address
        return not gateway or any(gateway in each.network and gateway != each.ip for each in own)


class Plan:
    """The addresses, interfaces and configs of a topology. One topology always gives one plan."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.nodes = topology.nodes
        self.notes = list(topology.notes)
        self._own: dict[str, tuple[bytes, ...]] = {}
        chosen = _chosen_router_ids(topology)
        chosen_rps = {name: configured_rps(node.overlay) for name, node in self.nodes.items()}
        reserved = [each.ipv4 for each in chosen_rps.values() if each and each.ipv4]
        self._numbering = AddressAllocator(topology, [*chosen.values(), *reserved])
        self.is_dual_stack = is_dual_stack(topology)
        self._ipv6_numbering = Ipv6Allocator(topology) if self.is_dual_stack else None
        self.router_ids = {
            name: chosen.get(name) or self._numbering.router_id()
            for name, node in self.nodes.items()
            if node.kind.is_router
        }
        self.segments = list(map(self._segment, broadcast_domains(self.nodes, topology.links)))
        self.interfaces: dict[str, dict[str, Attachment]] = {name: {} for name in self.nodes}
        """The attachments by node and then by interface name, in the order of the links."""
        self._attach()
        self._numbers: dict[tuple[str, str], dict[str, int]] = {}
        domains = [[each.node for each in segment.attachments] for segment in self.segments]
        self._site_lsrs = site_lsrs(self.nodes, domains)
        self.rp_addresses = self._assign_rps(chosen_rps)
        """The RP addresses of each LSR that has an edge to a site, and of that site's routers."""
        self.rps = {name: each.ipv4 for name, each in self.rp_addresses.items() if each.ipv4}
        self._note_shared_subnets()
        self._note_unusable_routes()
        self._note_unused_parts_of_links()
        self._note_missing_interfaces()

    def nodes_of(self, kind: NodeKind) -> list[str]:
        return [name for name, node in self.nodes.items() if node.kind is kind]

    def is_own(self, node: str, address: Address) -> bool:
        """Tell whether a node has this address, on `lo` or on any interface."""
        if node not in self._own:
            on_links = (a for each in self.interfaces[node].values() for a in each.every_address)
            self._own[node] = tuple(each.packed for each in (*self.loopbacks(node), *on_links))
        return address.packed in self._own[node]

    def loopbacks(self, node: str) -> list[InterfaceAddress]:
        """Return the addresses on a node's `lo`. LSRs share the RP address, as an anycast RP."""
        addresses = list(self.nodes[node].loopbacks)
        router_id = self.router_ids.get(node)
        if router_id and not any(address.ip == router_id for address in addresses):
            addresses.insert(0, IPv4Interface(int(router_id)))
        if self.nodes[node].kind is NodeKind.LSR and node in self.rp_addresses:
            taken = self._unicast_addresses.union(each.ip for each in addresses)
            addresses += [
                ip_interface(rp) for rp in self.rp_addresses[node] if rp and rp not in taken
            ]
        return addresses

    @cached_property
    def _unicast_addresses(self) -> set[Address]:
        """The addresses that belong to one node: router ids, and those on links."""
        ports = (each for segment in self.segments for each in segment.attachments)
        return {*self.router_ids.values(), *(a.ip for each in ports for a in each.every_address)}

    def config(self, node: str, **defaults: object) -> Document:
        """Return an LSR's config: derived keys, then `defaults`, then its own file on top."""
        rps = [str(each) for each in self.rp_addresses.get(node, ()) if each]
        derived: dict[str, Any] = {
            "router-id": str(self.router_ids[node]),
            "interfaces": self.ports(node),
            **({"pim": {"rp": rps if len(rps) > 1 else rps[0]}} if rps else {}),
            **defaults,
        }
        if overlay := self.nodes[node].overlay:
            from lsrd.config.reader import apply_overlay  # brings in every protocol

            ports = derived["interfaces"] = dict(derived["interfaces"])
            for name, keys in _section(overlay, "interfaces").items():
                if isinstance(keys, dict) and isinstance(ports.get(name), str):
                    ports[name] = {"role": ports[name]}  # so that the overlay adds to the role
            return self.with_derived_keys(node, apply_overlay(derived, overlay))
        return self.with_derived_keys(node, Document(f"the derived config of {node}", derived, {}))

    def with_derived_keys(self, node: str, config: Document) -> Document:
        """Return an edge router's config with the keys that modes derive from the topology."""
        has_hosts = any(each.role is Role.EDGE for each in self.interfaces[node].values())
        ports = _section(config, "interfaces").values()
        has_pim_edge = any(isinstance(keys, dict) and keys.get("pim") for keys in ports)
        if (
            (has_hosts or has_pim_edge)
            and isinstance(config.data, dict)
            and "groups" in config.data
        ):
            from lsrd.trees.mode import installed_modes  # brings in every protocol

            for name, mode in installed_modes().items():
                if keys := mode.keys_from_topology(config.data, self._source_roots):
                    section = {**(config.data.get(name) or {}), **keys}
                    config = replace(config, data={**config.data, name: section})
            for mode, section in _modes_in(config):
                if (key := mode.router_number_key) and key not in section:
                    section = {**section, key: self._router_numbers(mode.name, key)[node]}
                    config = replace(config, data={**config.data, mode.name: section})
        return config

    def _router_numbers(self, mode: str, key: str) -> dict[str, int]:
        """Number the LSRs, those with an edge first. Numbers that a config has are left out."""
        if (mode, key) not in self._numbers:
            lsrs = self.nodes_of(NodeKind.LSR)
            chosen = {name: _section(self.nodes[name].overlay, mode).get(key) for name in lsrs}
            taken = {each for each in chosen.values() if isinstance(each, int)}
            free = (number for number in count(1) if number not in taken)
            lsrs.sort(key=lambda a: all(b.role is Role.CORE for b in self.interfaces[a].values()))
            self._numbers[mode, key] = {name: chosen[name] or next(free) for name in lsrs}
        return self._numbers[mode, key]

    @cached_property
    def _source_roots(self) -> dict[str, str]:
        """Map each subnet of hosts to its router's id.

        A subnet with several routers maps to one of its hosts, so that any of them can be the root.
        The routers of a subnet inside a customer's site are the LSRs at that site's edges.
        """
        roots: dict[str, str] = {}
        for segment in (each for each in self.segments if each.role is Role.EDGE):
            nodes = (each.node for each in segment.attachments if each.node in self.router_ids)
            routers = {router for node in nodes for router in self._site_lsrs.get(node, [node])}
            hosts = [each for each in segment.attachments if each.node not in self.router_ids]
            if not (routers and hosts):
                continue
            root = self.router_ids[min(routers)] if len(routers) == 1 else hosts[0].address
            for address in (a for host in hosts for a in host.every_address):
                if not address.is_link_local:
                    roots.setdefault(str(address.network), str(root))
        return roots

    def ports(self, node: str, bandwidth: float | None = None) -> dict[str, Any]:
        """Return a config's `interfaces`. A link without a bandwidth gets `bandwidth`."""
        ports: dict[str, Any] = {}
        for name, each in self.interfaces[node].items():
            keys: dict[str, Any] = {"pim": True} if each.segment.has_pim_router else {}
            if MIN_CAPACITY <= (capacity := each.link.bandwidth or bandwidth or 0) <= MAX_CAPACITY:
                keys["capacity"] = rate_text(capacity)
            if each.link.cost != 1 and each.role is Role.CORE:
                keys["cost"] = each.link.cost
            ports[name] = {"role": each.role.value, **keys} if keys else each.role.value
        return ports

    def _segment(self, links: list[Link]) -> Segment:
        if role_of(self.nodes, links) is Role.CORE:
            return Segment(Role.CORE, links)
        has_pim_router = any(self.nodes[name].kind is NodeKind.PIM for name in nodes_on(links))
        return Segment(Role.EDGE, links, has_pim_router)

    def _assign_rps(self, chosen: dict[str, RpAddresses | None]) -> dict[str, RpAddresses]:
        """Give the LSRs one RP address, unless they have their own. A site uses its first LSR's."""
        if not self._site_lsrs:
            return {}
        shared = RpAddresses(self._numbering.router_id(), IPV6_RP if self.is_dual_stack else None)
        rps = {lsr: chosen[lsr] or shared for lsrs in self._site_lsrs.values() for lsr in lsrs}
        return rps | {router: rps[lsrs[0]] for router, lsrs in self._site_lsrs.items() if lsrs}

    def _attach(self) -> None:
        """Give every interface its MAC, MTU and addresses."""
        ports: dict[tuple[str, str], Mac] = {}
        numbers = {name: number for number, name in enumerate(self.nodes, 1)}
        degree: Counter[str] = Counter()
        for link in self.topology.links:
            for end in link.ends:
                degree[end.node] += 1
                mac = end.mac or self._numbering.mac(numbers[end.node], degree[end.node])
                ports[end.node, end.interface] = mac

        edges = (segment for segment in self.segments if segment.role is Role.EDGE)
        largest = max((_given_mtu(segment) or EDGE_MTU for segment in edges), default=EDGE_MTU)
        in_use = (each for node in self.nodes.values() for each in _modes_in(node.overlay))
        headroom = max([LABEL_HEADROOM, *(mode.header_size(section) for mode, section in in_use)])
        usual = {Role.EDGE: EDGE_MTU, Role.CORE: min(largest + headroom, MAX_MTU)}
        attachments = {}
        for segment in self.segments:
            mtu = _given_mtu(segment) or usual[segment.role]
            numbered = self._number(segment)
            members = [end for _, end, shared in numbered if shared]
            dual_stack = self._number_ipv6(segment, members, ports) if self.is_dual_stack else {}
            for link, end, shared in numbered:
                key = end.node, end.interface
                others = [address for address in only_ipv4(end.addresses) if address != shared]
                addresses = (shared, *others) if shared else ()
                ipv6_addresses = dual_stack.get(key) or tuple(only_ipv6(end.addresses))
                attachments[key] = Attachment(
                    *key, ports[key], link.mtu or mtu, addresses, ipv6_addresses, link, segment
                )
                if shared:
                    segment.attachments.append(attachments[key])
        for node, name in ports:
            self.interfaces[node][name] = attachments[node, name]

    def _number(self, segment: Segment) -> list[tuple[Link, LinkEnd, IPv4Interface | None]]:
        """Assign a segment's IPv4 addresses. Routers come first, so that they get the lowest."""
        ends = [
            (link, end, self.nodes[end.node].kind) for link in segment.links for end in link.ends
        ]
        routers = [(link, end) for link, end, kind in ends if kind.is_router]
        if len(routers) > MAX_FAN_OUT:
            link, _ = routers[MAX_FAN_OUT]
            raise BadInput(f"{link.place}: over the limit of {MAX_FAN_OUT} routers on one LAN")
        members = routers + [(link, end) for link, end, kind in ends if kind is NodeKind.HOST]
        _refuse_duplicates(members)
        addresses = self._numbering.number([end for _, end in members], segment.role)
        return [
            *((link, end, ip) for (link, end), ip in zip(members, addresses, strict=True)),
            *((link, end, None) for link, end, kind in ends if kind is NodeKind.LAN),
        ]

    def _number_ipv6(
        self, segment: Segment, ends: list[LinkEnd], macs: dict[tuple[str, str], Mac]
    ) -> dict[tuple[str, str], tuple[IPv6Interface, ...]]:
        """Assign IPv6 addresses. A core link gets no subnet, since routes use link-local ones."""
        assert self._ipv6_numbering
        for link in segment.links:
            if link.mtu and link.mtu < MIN_MTU:
                raise BadInput(f"{link.place}: {link} has MTU {link.mtu}; IPv6 needs {MIN_MTU}")
        shared = self._ipv6_numbering.number(ends) if segment.role is Role.EDGE else []
        addresses = {}
        for number, end in enumerate(ends):
            key = end.node, end.interface
            link_local = IPv6Interface((link_local_of(macs[key]), 64))
            others = dict.fromkeys([*shared[number : number + 1], *only_ipv6(end.addresses)])
            addresses[key] = *(each for each in others if each != link_local), link_local
        return addresses

    def _note_shared_subnets(self) -> None:
        first_use: dict[IPv4Network, Link] = {}
        for segment in self.segments:
            given = {
                address.network: link
                for link in segment.links
                for end in link.ends
                for address in only_ipv4(end.addresses)
            }
            for subnet, link in given.items():
                if (first := first_use.setdefault(subnet, link)) is not link:
                    self.notes.append(
                        f"{link.place}: {subnet} is also on {first}; routes lead to the nearer"
                    )

    def _note_unusable_routes(self) -> None:
        for name, node in self.nodes.items():
            for route in node.routes:
                if not any(each.carries(route) for each in self.interfaces[name].values()):
                    self.notes.append(
                        f"{route.place}: route left out: {route.gateway} is no neighbour of {name}"
                    )

    def _note_unused_parts_of_links(self) -> None:
        for segment in self.segments:
            for link in segment.links:
                if link.cost != 1 and segment.role is Role.EDGE and not segment.has_pim_router:
                    self.notes.append(f"{link.place}: cost left out: no route crosses an edge")
                self.notes += [
                    f"{link.place}: {end.addresses[0]} left out: {end} is a port of a LAN"
                    for end in link.ends
                    if end.addresses and self.nodes[end.node].kind is NodeKind.LAN
                ]

    def _note_missing_interfaces(self) -> None:
        lacking: dict[tuple[str, str], list[str]] = defaultdict(list)
        for name, node in self.nodes.items():
            for interface in _section(node.overlay, "interfaces"):
                if node.overlay and interface not in self.interfaces[name]:
                    lacking[node.overlay.place(["interfaces", interface]), interface].append(name)
        self.notes += [
            f"{place}: the topology has no link at {interface} of {join_names(names)}"
            for (place, interface), names in lacking.items()
        ]


def _section(config: Document | None, name: str) -> dict[str, Any]:
    """Return a section of a config if it is a mapping. The config's reader reports it if not."""
    section = config.data.get(name) if config and isinstance(config.data, dict) else None
    return section if isinstance(section, dict) else {}


def _modes_in(config: Document | None) -> list[tuple["type[Mode]", dict[str, Any]]]:
    """Return the modes that a config's `groups` name, each with its section if that is valid."""
    if not (config and (ranges := _section(config, "groups").values())):
        return []
    from lsrd.trees.mode import installed_modes  # brings in every protocol

    named = [each.get("mode") if isinstance(each, dict) else each for each in ranges]
    return [
        (mode, _section(config, name))
        for name, mode in installed_modes().items()
        if name in named and isinstance(config.data.get(name), dict | None)
    ]


def _given_mtu(segment: Segment) -> int | None:
    return min((link.mtu for link in segment.links if link.mtu), default=None)


def _refuse_duplicates(members: list[tuple[Link, LinkEnd]]) -> None:
    owners: dict[str, LinkEnd] = {}
    for link, end in members:
        claims = [str(address.ip) for address in end.addresses]
        for claim in [*claims, end.mac.hex(":")] if end.mac else claims:
            if (owner := owners.setdefault(claim, end)) is not end:
                raise BadInput(f"{link.place}: {owner} and {end} both have {claim}")


def _chosen_router_ids(topology: Topology) -> dict[str, IPv4Address]:
    """Return the router ids that the user chose: in a config, or as a unique address on lo."""
    routers = [node for node in topology.nodes.values() if node.kind.is_router]
    owners: dict[IPv4Address, str] = {}
    for node in routers:
        if not node.overlay or not (configured := _configured_router_id(node.overlay)):
            continue
        if (owner := owners.setdefault(configured, node.name)) != node.name:
            cause = f"{owner} and {node.name} cannot both be {configured}"
            raise node.overlay.error(["router-id"], cause)
    chosen = {name: router_id for router_id, name in owners.items()}
    on_lo = {node.name: _loopback_addresses(node) for node in topology.nodes.values()}
    uses = Counter(address for addresses in on_lo.values() for address in addresses)
    for node in routers:
        if own := [each for each in on_lo[node.name] if uses[each] == 1 and each not in owners]:
            chosen.setdefault(node.name, own[0])
    return chosen


def _loopback_addresses(node: Node) -> list[IPv4Address]:
    return [address.ip for address in only_ipv4(node.loopbacks) if not address.is_loopback]


def _configured_router_id(overlay: Document) -> IPv4Address | None:
    try:
        return IPv4Address(str(overlay.data["router-id"]))
    except (LookupError, TypeError, ValueError):
        return None  # the config's reader reports the mistake
