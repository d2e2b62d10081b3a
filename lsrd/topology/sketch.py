"""Builds a small topology from one line of text, such as `src-r1 r1-r2 r2-lan1 lan1-h1`.

Tests and Python users of the simulator use it in place of a topology file.
"""

import re
from collections import Counter
from itertools import pairwise

from lsrd.errors import BadInput
from lsrd.topology.model import Link, LinkEnd, Node, NodeKind, Topology, TopologySize

_WORD = re.compile(r"(\w+(?:-\w+)*)(?:=([1-9]\d*))?")


def from_sketch(sketch: str, name: str = "sketch") -> Topology:
    """Return the topology that a line of text describes.

    Each word is a node, a link `a-b` or a chain `a-b-c`; `a-b=5` gives the link a cost. `r` and
    digits is an LSR, `frr` and digits is plain FRR, `pim` and digits is a customer's PIM router,
    `lan...` is a LAN, and any other name is a host. A node's interfaces are eth1, eth2 and so on,
    in the order of its links.
    """
    nodes: dict[str, Node] = {}
    links = []
    degree: Counter[str] = Counter()

    def next_end(node: str) -> LinkEnd:
        degree[node] += 1
        return LinkEnd(node, f"eth{degree[node]}")

    for word in sketch.split():
        if not (match := _WORD.fullmatch(word)):
            raise BadInput(f'{name}: cannot read "{word}"; write a link as r1-r2 or r1-r2=COST')
        chain, cost = match[1].split("-"), int(match[2] or 1)
        nodes |= {node: Node(node, _kind(node)) for node in chain}
        links += [Link(next_end(a), next_end(b), cost=cost, place=name) for a, b in pairwise(chain)]
    return Topology(name, nodes, tuple(links), TopologySize(len(nodes), len(links)))


def _kind(name: str) -> NodeKind:
    if re.fullmatch(r"r\d+", name):
        return NodeKind.LSR
    if re.fullmatch(r"frr\d+", name):
        return NodeKind.FRR
    if re.fullmatch(r"pim\d+", name):
        return NodeKind.PIM
    return NodeKind.LAN if name.startswith("lan") else NodeKind.HOST
