"""Reads the links of a containerlab file, in both its brief and its extended form.

It also pairs the two halves of each VXLAN link in a lab that is split over machines, and turns
interface names such as `ethernet-1/1` into names that Linux accepts.
"""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from itertools import chain, count
from pathlib import Path
from typing import TypeVar

from lsrd.core.section import suggest
from lsrd.forwarding.entry import Mac
from lsrd.topology.clab.files import file_of, peer_of
from lsrd.topology.clab.iproute import parse_address
from lsrd.topology.clab.labels import LINK_LABELS, link_labels
from lsrd.topology.clab.yaml_value import YamlValue
from lsrd.topology.model import InterfaceAddress, Link, LinkEnd
from lsrd.topology.plan import MAX_MTU
from lsrd.topology.quantities import (
    parse_bandwidth,
    parse_cost,
    parse_delay,
    parse_jitter,
    parse_loss,
    parse_whole,
)

T = TypeVar("T")

_LEAST_MTU = 68  # RFC 791
_TUNNEL_MTU = 1450  # what VXLAN over IPv4 leaves of 1500
_VETH_TYPES = "veth", "veth-stitch"
_EXTERNAL = {
    "host": "the machine's own network",
    "mgmt-net": "the management network",
    "macvlan": "one of the machine's own interfaces",
    "vxlan": "a VXLAN tunnel",
    "vxlan-stitch": "a VXLAN tunnel",
    "dummy": "a dummy interface",
}

_TUNNELS = "vxlan", "vxlan-stitch"
_parse_vni = partial(parse_whole, least=1, most=2**24 - 1)

_LONGEST_NAME = 15  # IFNAMSIZ, less the NUL
_RESERVED = "lo", "all", "default"  # the last two are names under /proc/sys/net/ipv4/conf
_VALID_NAME = re.compile(rf"\w[\w.-]{{,{_LONGEST_NAME - 1}}}", re.ASCII)


class UnsupportedLink(Exception):
    """A link that does not join two nodes of the lab. The message says where it leads."""


def read_link(entries: Sequence[YamlValue], nodes: Collection[str]) -> Link:
    """Read a link from its one entry, or from a tunnel's two. Interfaces keep the file's names."""
    for link in entries:
        link.refuse_typos("type", "endpoint", "endpoints", "mtu", "ipv4", "ipv6", "labels", "vars")
        for name in link.entries():
            if name in LINK_LABELS:
                raise link.get(name).error('this is a label, so it goes under "labels" or "vars"')
    labels = link_labels(*entries)

    def label(name: str, parse: Callable[[str], T]) -> T | None:
        return labels[name].parsed(parse) if name in labels else None

    link, mtu = entries[0], None
    if len(entries) == 1:
        a, b = _ends(link, nodes)
    else:
        a, b = (_tunnel_end(half, nodes) for half in entries)
        mtu = _TUNNEL_MTU
    if given := link.get("mtu"):
        mtu = given.parsed(partial(parse_whole, least=_LEAST_MTU, most=MAX_MTU))
    return Link(
        a,
        b,
        mtu=mtu,
        cost=label("lsrd.cost", parse_cost) or 1,
        delay=label("lsrd.delay", parse_delay),
        jitter=label("lsrd.jitter", parse_jitter),
        bandwidth=label("lsrd.bandwidth", parse_bandwidth),
        loss=label("lsrd.loss", parse_loss),
        place=link.place,
    )


def _ends(link: YamlValue, nodes: Collection[str]) -> tuple[LinkEnd, LinkEnd]:
    kind = link.get("type").text().lower() or "veth"
    if kind in _EXTERNAL:
        raise UnsupportedLink(f"{_end(link.get('endpoint'), nodes)} leads to {_EXTERNAL[kind]}")
    if kind not in _VETH_TYPES:
        known = [*_VETH_TYPES, *_EXTERNAL]
        raise link.get("type").error(f'unknown type "{kind}"; {suggest(kind, known)}')
    endpoints = link.get("endpoints").items()
    if len(endpoints) != 2:
        raise link.get("endpoints").error('a link has two endpoints, as in ["r1:eth1", "r2:eth1"]')
    ends = [_end(endpoint, nodes) for endpoint in endpoints]
    for end, other in (ends, reversed(ends)):
        if other.node not in nodes:
            raise UnsupportedLink(f"{end} leads to {_EXTERNAL[other.node]}")
    for version in (4, 6):
        addresses = link.get(f"ipv{version}").items()
        if len(addresses) > 2:
            raise addresses[2].error("a link has two ends, and so two addresses at most")
        for i, address in enumerate(addresses):
            ends[i] = replace(ends[i], addresses=ends[i].addresses + _address(address, version))
    return ends[0], ends[1]


def _tunnel_end(half: YamlValue, nodes: Collection[str]) -> LinkEnd:
    if (end := _end(half.get("endpoint"), nodes)).node not in nodes:
        raise UnsupportedLink(f"{end} is in {_EXTERNAL[end.node]}")
    return end


def _end(endpoint: YamlValue, nodes: Collection[str]) -> LinkEnd:
    if isinstance(endpoint.data, dict):
        endpoint.refuse_typos("node", "interface", "mac", "ipv4", "ipv6")
        mac = endpoint.get("mac")
        end = LinkEnd(
            endpoint.get("node").text(),
            endpoint.get("interface").text(),
            mac.parsed(_parse_mac) if mac else None,
            _address(endpoint.get("ipv4"), 4) + _address(endpoint.get("ipv6"), 6),
        )
    else:
        node, _, interface = endpoint.text().partition(":")
        end = LinkEnd(node.strip(), interface.strip())
    if not end.node or not end.interface:
        raise endpoint.error('an endpoint needs a node and an interface, as in "r1:eth1"')
    if "$" in str(end):
        raise endpoint.error(f"{end} has a variable that is not set")
    if end.node not in nodes and end.node not in _EXTERNAL:
        near = get_close_matches(end.node, nodes, n=1, cutoff=0.5)
        hint = f'did you mean "{near[0]}"?' if near else 'declare it under "nodes"'
        raise endpoint.error(f'there is no node "{end.node}"; {hint}')
    return end


def _address(part: YamlValue, version: int) -> tuple[InterfaceAddress, ...]:
    if not part:
        return ()
    address = part.parsed(parse_address)
    if address.version != version:
        raise part.error(f"{address} is not an IPv{version} address")
    if "/" not in part.text():
        raise part.error(f"{address.ip} needs a prefix length, as in 10.0.0.1/24")
    return (address,)


def _parse_mac(text: str) -> Mac:
    if not re.fullmatch(r"[0-9a-f]{2}([:-][0-9a-f]{2}){5}", text.lower()):
        raise ValueError(f'"{text}" is not a MAC address such as 02:00:00:00:00:01')
    mac = bytes.fromhex(re.sub("[:-]", "", text))
    if mac[0] & 1 or not any(mac):
        raise ValueError(f"an interface cannot have {text}, which is multicast or all zeros")
    return mac


def pair_tunnels(written: Iterable[YamlValue]) -> list[list[YamlValue]]:
    """Return each link as a list of its entries: one, or the two halves of a VXLAN tunnel."""
    links = []
    tunnels: dict[tuple[frozenset[Path], int], list[YamlValue]] = {}
    for link in written:
        halves = [link]
        if peer := peer_of(link):
            if link.get("type").text().lower() not in _TUNNELS:
                raise link.error('lsrd.peer is for a link of "type: vxlan"')
            if peer.resolve() == file_of(link):
                raise link.error("lsrd.peer must name the file of another machine")
            key = frozenset([file_of(link), peer.resolve()]), link.get("vni").parsed(_parse_vni)
            if (first := tunnels.setdefault(key, halves)) is not halves:
                first.append(link)
                continue
        links.append(halves)
    for (_, vni), halves in tunnels.items():
        _check_halves(halves, vni)
    return links


def _check_halves(halves: list[YamlValue], vni: int) -> None:
    first, last = halves[0], halves[-1]
    if len(halves) == 1:
        own = Path(first.document.name).name
        raise first.error(f"{peer_of(first)} has no link with VNI {vni} and lsrd.peer: {own}")
    if len(halves) > 2 or first.document is last.document:
        raise last.error(f"VNI {vni} is already taken between these two machines")
    for key in "dst-port", "mtu":
        if last.get(key).text() != first.get(key).text():
            raise last.get(key).error(f"it must be the same as at {first.get(key).place}")


def linux_names(written: Iterable[str]) -> dict[str, str]:
    """Map one node's interface names in the file to names that Linux accepts.

    `ethernet-1/1` becomes `e1-1`, as it does in containerlab.
    """
    names = list(written)
    linux = {name: name for name in names if _VALID_NAME.fullmatch(name) and name not in _RESERVED}
    taken = {*linux, *_RESERVED}
    spare = (f"if{number}" for number in count(1))
    for name in names:
        if name not in linux:
            choices = chain([_shortened(name)], spare)
            linux[name] = next(c for c in choices if _VALID_NAME.fullmatch(c) and c not in taken)
            taken.add(linux[name])
    return linux


def _shortened(name: str) -> str:
    """Return a name's first letter and its numbers."""
    return name[0].lower() + "-".join(re.findall("[0-9]+", name))
