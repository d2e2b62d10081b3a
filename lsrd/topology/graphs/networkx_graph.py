"""Makes a topology from a networkx graph, whose attributes mean what they do in a GML file."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import networkx as nx

from lsrd.config.plain_data import to_plain_data
from lsrd.topology.graphs.attributes import to_graph
from lsrd.topology.graphs.records import GraphFile, GraphRecord
from lsrd.topology.model import Topology
from lsrd.topology.names import join_names

_PLACE = "the graph"


def from_networkx(graph: "nx.Graph[Any]") -> Topology:
    """Make each node a router. The node's key, as text, is an alias of the router's name."""
    records = GraphFile(GraphRecord(_PLACE), directed=graph.is_directed())
    for node, data in graph.nodes(data=True):
        record = records.add("node", f"{_PLACE}: node {node}")
        record.attributes = _as_text(_with_position(data), records) | {"id": str(node)}
    for one, other, data in graph.edges(data=True):
        record = records.add("edge", f"{_PLACE}: edge {one}, {other}")
        record.attributes = _as_text(data, records) | {"source": str(one), "target": str(other)}
    topology = to_graph(records, _PLACE).topology()
    names = dict(zip(map(str, graph), topology.nodes, strict=True))
    aliases = topology.aliases | {k: name for k, name in names.items() if k not in topology.nodes}
    notes = topology.notes
    if taken := [key for key, name in names.items() if key in topology.nodes and key != name]:
        notes += (
            f"{_PLACE}: the keys {join_names(taken)} are names of other nodes, and mean those",
        )
    return replace(topology, name=str(graph.name or "graph"), aliases=aliases, notes=notes)


def _with_position(data: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """Turn the `pos` of networkx's layouts and geometric graphs into `x` and `y`."""
    match to_plain_data(data.get("pos")):
        case [x, y]:
            return {"x": x, "y": y} | {key: value for key, value in data.items() if key != "pos"}
    return data


def _as_text(data: Mapping[Any, Any], records: GraphFile) -> dict[str, str]:
    """Return the attributes as a file would have them. None, and pandas' NaN, mean no value."""
    texts = {records.lowered(str(key)): str(to_plain_data(value)) for key, value in data.items()}
    return {key: text for key, text in texts.items() if text not in ("None", "nan")}
