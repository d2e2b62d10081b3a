"""Loads a published network, such as a real backbone, from the optional topohub package.

A user names one as in `topohub:sndlib/polska`.
"""

from difflib import get_close_matches
from importlib import import_module
from pathlib import Path

from lsrd.errors import BadInput
from lsrd.topology.graphs.graph import Edge, Graph
from lsrd.topology.graphs.naming import Vertex
from lsrd.topology.names import join_names

PREFIX = "topohub:"
COLLECTIONS = "backbone/", "caida/", "gabriel/", "sndlib/", "topozoo/"
"""A name that starts with one of these needs no prefix."""

_USED = {"id", "name", "pos", "source", "target", "dist"}
_STATISTICS = {"stats", "ecmp_fwd", "ecmp_bwd"}
"""Values that topohub computes from the network itself, so no note lists them as unused."""


def load(source: str) -> Graph:
    """Return the named network. Each link's delay is that of a fibre of its length."""
    try:
        topohub = import_module("topohub")
    except ImportError:
        raise BadInput(f"{source}: this needs an extra: pip install 'lsrd[topohub]'") from None
    folder = Path(topohub.__path__[0], "data")
    keys = [path.relative_to(folder).with_suffix("").as_posix() for path in folder.rglob("*.json")]
    key = _find(source, sorted(keys))
    network = topohub.get(key)
    vertices = [
        Vertex(str(n["id"]), str(n.get("name") or ""), source, tuple(n.get("pos", ())) or None)
        for n in network["nodes"]
    ]
    edges = [
        Edge(str(e["source"]), str(e["target"]), source, length=e["dist"]) for e in network["edges"]
    ]
    parts = network["graph"], *network["nodes"], *network["edges"]
    given = {name for part in parts for name, value in part.items() if value}
    unused = sorted(given - _USED - _STATISTICS)
    notes = (f"{source}: these attributes are not used: {join_names(unused)}",) if unused else ()
    return Graph(key.replace("/", "-"), source, vertices, edges, notes)


def _find(source: str, keys: list[str]) -> str:
    """Return the key that is, or ends with, the name. An exact match of case is preferred."""
    name = source.removeprefix(PREFIX)
    found = [key for key in keys if f"/{key}".endswith(f"/{name}")]
    found = found or [key for key in keys if f"/{key}".lower().endswith(f"/{name}".lower())]
    if len(found) > 1:
        raise BadInput(f"{source}: say which of these you mean: {join_names(found)}")
    if found:
        return found[0]
    spellings = {(key if "/" in name else Path(key).name).lower(): key for key in keys}
    near = get_close_matches(name.lower(), spellings, n=1)
    hint = f'did you mean "{spellings[near[0]]}"?' if near else 'one is "sndlib/polska"'
    raise BadInput(f"{source}: topohub has no such network; {hint}")
