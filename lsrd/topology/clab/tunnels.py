"""Finds the two halves of each VXLAN link that joins the machines of a split lab."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path

from lsrd.topology.clab.files import file_of, peer_of
from lsrd.topology.clab.yaml_value import YamlValue
from lsrd.topology.quantities import parse_whole

_TUNNELS = "vxlan", "vxlan-stitch"
_parse_vni = partial(parse_whole, least=1, most=2**24 - 1)


def pair_tunnels(written: Iterable[YamlValue]) -> list[list[YamlValue]]:
    """Each link as its one entry, or as its two halves."""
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
        _check(halves, vni)
    return links


def _check(halves: list[YamlValue], vni: int) -> None:
    first, last = halves[0], halves[-1]
    if len(halves) == 1:
        own = Path(first.document.name).name
        raise first.error(f"{peer_of(first)} has no link with VNI {vni} and lsrd.peer: {own}")
    if len(halves) > 2 or first.document is last.document:
        raise last.error(f"VNI {vni} is already taken between these two machines")
    for key in "dst-port", "mtu":
        if last.get(key).text() != first.get(key).text():
            raise last.get(key).error(f"it must be the same as at {first.get(key).place}")
