"""Parses a graph file in GML (Graph Modelling Language) into records of its nodes and edges.

GML is a list of keys, each followed by a number, a string or a bracketed list of more keys.
networkx's parser is not used: it refuses most of the Topology Zoo's files for their parallel edges,
and gives no line number for a node.
"""

import html
import re
from collections.abc import Iterator

from lsrd.errors import BadInput
from lsrd.topology.graphs.records import GraphFile, GraphRecord

_TOKEN = re.compile(r'(?:\s++|#[^\n]*+)*+("[^"]*+"?|[][]|[^][\s"]++|\Z)')
_KEY = re.compile(r"[A-Za-z_][\w.-]*")
_REFERENCE = re.compile(r"&#?\w{1,10};")
_ABOUT_THE_FORMAT = "multigraph", "hierarchic"
_DRAWINGS = "graphics", "labelgraphics", "edgeanchor"


def parse_gml(text: str, file: str) -> GraphFile:
    records, graphs = GraphFile(GraphRecord(file)), 0
    path: list[str] = []
    opened: list[GraphRecord] = []
    tokens = _tokens(text, file)
    for key, place in tokens:
        if key == "]" and path:
            path.pop()
            opened.pop()
            continue
        if not _KEY.fullmatch(key):
            raise BadInput(f"{place}: not valid GML: expected a key, found {key[:40]!r}")
        records.count_element(len(path), place)
        value, _ = next(tokens, ("]", place))
        name = records.lowered(key)
        if value == "]":
            raise BadInput(f'{place}: not valid GML: "{key[:40]}" has no value')
        if value == "[":
            if not path and name == "graph" and (graphs := graphs + 1) > 1:
                raise BadInput(f"{place}: a second graph; a file can hold only one")
            path.append(name)
            opened.append(_open(records, path, opened, place))
        else:
            _set(records, [*path, name], opened, _unquoted(value))
    if path:
        raise BadInput(f'{opened[-1].place}: not valid GML: "{path[-1][:40]} [" is never closed')
    if not graphs:
        raise BadInput(f'{file}:1: not valid GML: there is no "graph [ ... ]"')
    return records


def _open(
    records: GraphFile, path: list[str], parents: list[GraphRecord], place: str
) -> GraphRecord:
    """Return the record for the bracketed list at the end of the path."""
    match path:
        case ["graph"]:
            records.graph.place = place
            return records.graph
        case ["graph", "node" | "edge" as kind]:
            return records.add(kind, place)
        case ["graph", name] | ["graph", "node" | "edge", name] if name not in _DRAWINGS:
            parents[-1].unread.append(name)
    return GraphRecord(place)


def _set(records: GraphFile, path: list[str], opened: list[GraphRecord], value: str) -> None:
    """Store the value of the key at the end of the path."""
    match path:
        case ["graph", "directed"]:
            records.directed = value == "1"
        case ["graph", "node", "isgroup"]:  # written by the editor yEd
            opened[-1].is_group = value == "1"
        case ["graph", "node", "graphics", "x" | "y" as name]:
            opened[-2].drawing[name] = value
        case ["graph", "node", "labelgraphics", "text"]:
            opened[-2].drawing.setdefault("caption", value)
        case ["graph", name] | ["graph", "node" | "edge", name] if name not in _ABOUT_THE_FORMAT:
            if opened[-1].attributes.setdefault(name, value) != value:
                opened[-1].unread.append(f"a second {records.spellings[name]}")


def _tokens(text: str, file: str) -> Iterator[tuple[str, str]]:
    """Yield each token with its place, as `file:line`."""
    line, counted = 1, 0
    for match in _TOKEN.finditer(text):
        if not (token := match[1]):
            return
        line += text.count("\n", counted, match.start(1))
        counted = match.start(1)
        if token.count('"') == 1:
            raise BadInput(f"{file}:{line}: not valid GML: a string is never closed")
        yield token, f"{file}:{line}"


def _unquoted(value: str) -> str:
    return _REFERENCE.sub(lambda match: html.unescape(match[0]), value.strip('"')).strip()
