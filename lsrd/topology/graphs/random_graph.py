"""Generates a connected random graph from a name such as `random:1024` or
`random:50,degree=3,seed=7`.
"""

import re
from random import Random

from lsrd.core.section import suggest
from lsrd.errors import BadInput
from lsrd.topology.graphs.graph import Edge, Graph
from lsrd.topology.graphs.naming import Vertex
from lsrd.topology.model import TopologySize

PREFIX = "random:"
USUAL_DEGREE = 4

_OPTIONS = {"degree": r"\d{1,9}(\.\d+)?", "seed": r"\d{1,20}"}


def random_graph(source: str) -> Graph:
    """Return routers r1 to rN, joined by a random tree and then by uniformly random links."""
    size, *words = (word.strip() for word in re.split("[,:]", source.removeprefix(PREFIX)))
    if not re.fullmatch(r"\d{1,9}", size) or not int(size):
        raise BadInput(f"{source}: give the number of routers, as in random:50,degree=3,seed=7")
    routers, options = int(size), _options(words, source)
    most = routers * (routers - 1) // 2
    if "degree" in options:
        links = round(routers * float(options["degree"]) / 2)
    else:
        links = min(routers * USUAL_DEGREE // 2, most)
    TopologySize(routers, links).within_limits(source)
    if not routers - 1 <= links <= most:
        raise BadInput(
            f"{source}: {routers:,} connected routers have a mean degree"
            f" from {2 * (routers - 1) / routers:.4g} to {routers - 1}"
        )
    pairs = _pairs(routers, links, Random(int(options.get("seed", 0))))
    vertices = [Vertex(str(number), f"r{number}", source) for number in range(1, routers + 1)]
    edges = [Edge(str(a), str(b), source) for a, b in pairs]
    return Graph(f"random-{routers}", source, vertices, edges)


def _options(words: list[str], source: str) -> dict[str, str]:
    options = {}
    for word in words:
        name, _, value = word.partition("=")
        if name not in _OPTIONS:
            raise BadInput(f'{source}: unknown option "{name}"; {suggest(name, _OPTIONS)}')
        if not re.fullmatch(_OPTIONS[name], value):
            raise BadInput(f'{source}: cannot read "{word}"; write it as in {name}=3')
        options[name] = value
    return options


def _pairs(routers: int, links: int, random: Random) -> set[tuple[int, int]]:
    order = random.sample(range(1, routers + 1), routers)
    pairs: set[tuple[int, int]] = set()

    def join(a: int, b: int) -> None:
        pairs.add((min(a, b), max(a, b)))

    for joined in range(1, routers):
        join(order[joined], order[random.randrange(joined)])
    while len(pairs) < links:
        join(*random.sample(order, 2))
    return pairs
