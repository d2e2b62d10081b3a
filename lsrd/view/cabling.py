"""Indexes a topology's links for `lsrd view`, to find where each frame arrives."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

from lsrd.topology.outline import Outline


class CableEnd(NamedTuple):
    """One end of a link. In a path, it means the hop across the link away from this end."""

    link: int
    side: int
    node: str
    interface: str
    mac: str
    is_edge: bool


class Cabling:
    """The nodes and links of a network."""

    def __init__(self, outline: Outline) -> None:
        self.kinds: dict[str, str] = {node["name"]: node["kind"] for node in outline["nodes"]}
        self.ends: dict[str, dict[str, CableEnd]] = defaultdict(dict)
        """The link ends, by node and interface."""
        self.by_address: dict[str, CableEnd] = {}
        """The link end that has each IP address."""
        self.routers: dict[str, str] = {n["id"]: n["name"] for n in outline["nodes"] if n["id"]}
        """The routers' names, by router id."""
        self._by_link: dict[tuple[int, int], CableEnd] = {}
        for link, pair in enumerate(outline["links"]):
            for side, each in enumerate(pair):
                node, name = each["node"], each["interface"]
                end = CableEnd(link, side, node, name, each["mac"], each["role"] == "edge")
                self.ends[node][name] = self._by_link[link, side] = end
                self.by_address |= dict.fromkeys(each["addresses"], end)

    def peer(self, end: CableEnd) -> CableEnd:
        return self._by_link[end.link, 1 - end.side]

    def reachable(
        self, end: CableEnd, down: Collection[int]
    ) -> Iterator[tuple[CableEnd, tuple[CableEnd, ...]]]:
        """Yield each interface that receives what `end` sends, with the path to it.

        A path has several hops if it crosses LANs. It uses none of the links that are `down`.
        """
        pending: list[tuple[CableEnd, ...]] = [] if end.link in down else [(end,)]
        while pending:
            path = pending.pop()
            far = self.peer(path[-1])
            if self.kinds[far.node] == "lan":
                onward = self.ends[far.node].values()
                pending += [(*path, p) for p in onward if p != far and p.link not in down]
            else:
                yield far, path
