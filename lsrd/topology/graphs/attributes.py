"""Interprets the attributes in a GML or GraphML file as names, positions and link properties.

It turns the parsers' records into a `Graph`, with a cost, delay, bandwidth and loss for each edge
that gives them. The attribute names are those of the Internet Topology Zoo, of topohub, and of
graphs made with networkx.
"""

import math
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from lsrd.topology.graphs.graph import Edge, Graph
from lsrd.topology.graphs.naming import Vertex
from lsrd.topology.graphs.records import GraphFile, GraphRecord, parse_number
from lsrd.topology.model import Position
from lsrd.topology.names import FEW, MANY, join_names
from lsrd.topology.quantities import parse_bandwidth, parse_jitter, parse_loss
from lsrd.units import NUMBER_PATTERN, parse_duration

_EARTH_RADIUS_KM = 6371.0
_NO_LABEL = "None"  # what the Zoo calls a junction that is no town

_WEIGHTS = "cost", "weight", "metric"
_DELAYS = "delay", "latency", "delay_ms", "latency_ms"
_LENGTHS = "dist", "distance", "length"
_BANDWIDTHS = "bandwidth", "capacity", "bw"
_KM_PER_UNIT = {"km": 1.0, "m": 0.001, "mi": 1.609344}
_LARGEST = 1e15


def to_graph(records: GraphFile, file: str) -> Graph:
    """Return the graph that a file's records describe, with notes on what was not used."""
    reader = _Reader(records)
    vertices = reader.vertices()
    edges = [reader.edge(record) for record in records.edges]
    notes = (*reader.notes(), *_unused(records, file))
    return Graph(Path(file).stem, file, vertices, edges, notes)


class _Reader:
    """Reads the attributes that lsrd knows, and notes what it had to assume or leave out."""

    def __init__(self, records: GraphFile) -> None:
        self._records = records
        self._coordinates: dict[str, Position] = {}
        self._assumed: dict[str, str] = {}
        """The first place at which each assumption was made."""
        self._left_out: dict[str, list[str]] = {}
        """By attribute, a note for each value that could not be used."""

    def vertices(self) -> list[Vertex]:
        """Return the vertices. Drawn positions count only if no node has coordinates."""
        nodes = self._records.nodes
        for node in nodes:
            if coordinates := self._coordinates_of(node):
                self._coordinates[node.required("id")] = coordinates
        return [
            Vertex(
                node.required("id"),
                _label(node),
                node.place,
                self._coordinates.get(node.text("id")) if self._coordinates else _drawn_at(node),
                node.drawing.get("caption", ""),
                node.is_group,
            )
            for node in nodes
        ]

    def edge(self, edge: GraphRecord) -> Edge:
        edge.used |= {"id", "key"}  # these only tell parallel edges apart
        directed = edge.text("directed").lower()
        delay = self._read(edge, _DELAYS, parse_duration, usual_unit="ms")
        return Edge(
            edge.required("source"),
            edge.required("target"),
            edge.place,
            delay=delay,
            length=self._length(edge) if delay is None else None,
            jitter=self._read(edge, ("jitter", "jitter_ms"), parse_jitter, usual_unit="ms"),
            bandwidth=self._bandwidth(edge),
            weight=self._read(edge, _WEIGHTS, partial(parse_number, least=0, most=_LARGEST)),
            loss=self._read(edge, ("loss",), parse_loss),
            is_directed=directed in ("true", "1") if directed else self._records.directed,
        )

    def notes(self) -> Iterator[str]:
        yield from (f"{place}: {assumption}" for assumption, place in self._assumed.items())
        for first, *others in self._left_out.values():
            yield first + f" (and {len(others):,} more)" * bool(others)

    def _coordinates_of(self, node: GraphRecord) -> Position | None:
        north, east = node.number("latitude", -90, 90), node.number("longitude", -360, 360)
        if north is None:
            north = self._read(node, ("lat",), partial(parse_number, least=-90, most=90))
        if east is None:
            names = "lon", "long", "lng"
            east = self._read(node, names, partial(parse_number, least=-360, most=360))
        if north is not None and east is not None:
            return east, north
        if north is not None or east is not None:
            self._leave_out(node, "coordinates", "they need both a latitude and a longitude")
        return None

    def _length(self, edge: GraphRecord) -> float | None:
        """Return an edge's length: as given, or else the great-circle distance between its ends."""
        km = self._read(edge, _LENGTHS, _parse_length, usual_unit="km")
        one, other = (self._coordinates.get(edge.text(end)) for end in ("source", "target"))
        if km is None and one and other:
            return _great_circle(one, other)
        return km

    def _bandwidth(self, edge: GraphRecord) -> float | None:
        if raw := edge.number("linkspeedraw", 0, _LARGEST):
            edge.used |= {"linkspeed", "linkspeedunits"}  # these give the same speed in other units
            return raw
        return self._read(edge, _BANDWIDTHS, parse_bandwidth)

    def _read(
        self,
        record: GraphRecord,
        names: tuple[str, ...],
        parse: Callable[[str], float],
        usual_unit: str = "",
    ) -> float | None:
        """Return the first of these attributes that parses. A bare number gets `usual_unit`."""
        for name in names:
            if not (text := record.text(name)):
                continue
            unit = usual_unit if re.fullmatch(NUMBER_PATTERN, text) else ""
            try:
                value = parse(text + unit)
            except ValueError as error:
                self._leave_out(record, name, str(error)[:200])
                continue
            if unit and not name.endswith(f"_{unit}"):
                assumption = f"{self._records.spellings[name]} has no unit, and is taken as {unit}"
                self._assumed.setdefault(assumption, record.place)
            return value
        return None

    def _leave_out(self, record: GraphRecord, name: str, reason: str) -> None:
        note = f"{record.place}: {self._records.spellings.get(name, name)} left out: {reason}"
        self._left_out.setdefault(name, []).append(note)


def _unused(records: GraphFile, file: str) -> Iterator[str]:
    """Yield one note that names every attribute that was never read, if there are any."""
    parts = []
    for owner, some, most in (
        ("nodes", records.nodes, MANY),
        ("links", records.edges, MANY),
        ("the graph", [records.graph], FEW),
    ):
        names = dict.fromkeys(name for record in some for name in record.unused())
        defaults = some[0].defaults if some else {}
        used = {name for record in some for name in record.used}
        names |= dict.fromkeys(name for name, text in defaults.items() if text and name not in used)
        if names:
            spelt = [records.spellings.get(name, name) for name in names]
            parts.append(f"{join_names(spelt, most)} of {owner}")
    if parts:
        yield f"{file}: these attributes are not used: {'; '.join(parts)}"


def _label(node: GraphRecord) -> str:
    label = node.text("label") or node.text("name")
    return "" if label == _NO_LABEL else label


def _drawn_at(node: GraphRecord) -> Position | None:
    """Return a node's position in an editor's drawing, or else its `x` (east) and `y` (north)."""
    if "x" in node.drawing:
        x, y, north = node.drawing["x"], node.drawing.get("y", ""), -1
    else:
        x, y, north = node.text("x"), node.text("y"), 1
    try:
        return parse_number(x, -_LARGEST, _LARGEST), north * parse_number(y, -_LARGEST, _LARGEST)
    except ValueError:
        node.unread += ["x", "y"] if x or y else []
        return None


def _parse_length(text: str) -> float:
    """Parse a length with a unit into kilometres."""
    match = re.fullmatch(rf"({NUMBER_PATTERN}) *([a-z]+)", text.lower())
    if not match or match[2] not in _KM_PER_UNIT or float(match[1]) > _LARGEST:
        raise ValueError(f'"{text}" is not a length such as 120km')
    return float(match[1]) * _KM_PER_UNIT[match[2]]


def _great_circle(one: Position, other: Position) -> float:
    """Return the distance between two positions in kilometres, by the haversine formula."""
    here, there = ([math.radians(degrees) for degrees in each] for each in (one, other))
    east, north = (math.sin(abs(a - b) / 2) ** 2 for a, b in zip(here, there, strict=True))
    haversine = north + east * (math.cos(here[1]) * math.cos(there[1]))
    return 2 * _EARTH_RADIUS_KM * math.asin(math.sqrt(min(haversine, 1)))
