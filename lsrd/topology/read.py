"""Reads the topology that a user names on the command line, by choosing the right reader for it.

The name may be a containerlab file, a GML or GraphML file, `topohub:NAME` or `random:N`. A Python
caller may also give a networkx graph.
"""

from os import PathLike
from os.path import lexists
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Union

from lsrd.config.document import read_text
from lsrd.errors import BadInput
from lsrd.topology.clab.lab import read_clab
from lsrd.topology.graphs import attributes, random_graph, topohub
from lsrd.topology.graphs.gml import parse_gml
from lsrd.topology.graphs.graph import Graph
from lsrd.topology.graphs.graphml import parse_graphml
from lsrd.topology.hosts import with_hosts
from lsrd.topology.model import NodeKind, Topology

if TYPE_CHECKING:
    import networkx as nx

MAX_GRAPH_BYTES = 8 << 20

TopologySource: TypeAlias = Union[str, Path, "nx.Graph[Any]"]

_PARSERS = {".gml": parse_gml, ".graphml": parse_graphml, ".xml": parse_graphml}


def names_a_topology(source: str | Path) -> bool:
    """Tell whether the name alone shows a topology. Any other YAML file needs a `topology` key."""
    suffixes = (".clab.yml", ".clab.yaml", *_PARSERS)
    return str(source).lower().endswith(suffixes) or _is_a_name(str(source))


def read_topology(source: TopologySource, hosts: int | None = None) -> Topology:
    """Read a topology, and add hosts to it.

    A graph gets a host on every router, or on `hosts` of them. A containerlab file gets hosts only
    if `hosts` is given.
    """
    if not isinstance(source, str | PathLike):
        import networkx as nx  # it takes longer to load than a small network takes to boot

        from lsrd.topology.graphs.networkx_graph import from_networkx

        if isinstance(source, nx.Graph):
            return with_hosts(from_networkx(source), hosts)
        raise BadInput(f"a topology is a name, a path or a networkx graph, not {source!r:.60}")
    if graph := _read_graph(str(source)):
        return with_hosts(graph.topology(), hosts)
    lab = read_clab(Path(source))
    if hosts is None:
        return lab
    if any(node.kind is NodeKind.HOST for node in lab.nodes.values()):
        raise BadInput(f"{source}: this lab has hosts of its own, so leave out --hosts")
    return with_hosts(lab, hosts)


def read_as_written(source: str) -> Topology:
    """Read a topology without adding hosts."""
    graph = _read_graph(source)
    return graph.topology() if graph else read_clab(Path(source))


def _is_a_name(source: str) -> bool:
    prefixes = random_graph.PREFIX, topohub.PREFIX, *topohub.COLLECTIONS
    return source.startswith(prefixes) and not lexists(source)


def _read_graph(source: str) -> Graph | None:
    path = Path(source)
    if parse := _PARSERS.get(path.suffix.lower()):
        return attributes.to_graph(parse(read_text(path, MAX_GRAPH_BYTES), source), source)
    if not _is_a_name(source):
        return None
    if source.startswith(random_graph.PREFIX):
        return random_graph.random_graph(source)
    return topohub.load(source)
