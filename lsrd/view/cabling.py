"""Where a frame that leaves by an interface arrives, and which links it crosses."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

from lsrd.topology.outline import Outline


class LinkEnd(NamedTuple):
    """One end of a link. As a hop, it stands for the link in the direction away from that end."""

    link: int
    side: int
    node: str
    interface: str
    mac: str
    is_edge: bool


class Cabling:
    def __init__(self, outline: Outline) -> None:
        self.kinds: dict[str, str] = {node["name"]: node["kind"] for node in outline["nodes"]}
        self.plugs: dict[str, dict[str, LinkEnd]] = defaultdict(dict)
        """By node and interface."""
        self.owners: dict[str, LinkEnd] = {}
        """By address."""
        self.routers: dict[str, str] = {n["id"]: n["name"] for n in outline["nodes"] if n["id"]}
        """Their names, by router id."""
        self._plugs: dict[tuple[int, int], LinkEnd] = {}
        for link, ends in enumerate(outline["links"]):
            for side, end in enumerate(ends):
                node, name = end["node"], end["interface"]
                plug = LinkEnd(link, side, node, name, end["mac"], end["role"] == "edge")
                self.plugs[node][name] = self._plugs[link, side] = plug
                self.owners |= dict.fromkeys(end["addresses"], plug)

    def peer(self, plug: LinkEnd) -> LinkEnd:
        return self._plugs[plug.link, 1 - plug.side]

    def reach(
        self, plug: LinkEnd, down: Collection[int]
    ) -> Iterator[tuple[LinkEnd, tuple[LinkEnd, ...]]]:
        """Every interface that hears this one, with the hops to it: several, across LANs."""
        pending: list[tuple[LinkEnd, ...]] = [] if plug.link in down else [(plug,)]
        while pending:
            path = pending.pop()
            far = self.peer(path[-1])
            if self.kinds[far.node] == "lan":
                onward = self.plugs[far.node].values()
                pending += [(*path, p) for p in onward if p != far and p.link not in down]
            else:
                yield far, path
