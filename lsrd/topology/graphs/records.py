"""Holds a graph file's nodes, edges and raw attributes, as the GML and GraphML parsers find them.

`attributes.py` interprets these records afterward. They remember which attributes were read, so
that a note can list the others, and they enforce the limits on a file's size.
"""

from dataclasses import dataclass, field

from lsrd.config.document import MAX_DEPTH
from lsrd.errors import BadInput
from lsrd.topology.model import TopologySize

MAX_ELEMENTS = 500_000


@dataclass(slots=True)
class GraphRecord:
    """A node, an edge or the graph itself, with its attributes as text under lower-case names."""

    place: str
    attributes: dict[str, str] = field(default_factory=dict)
    defaults: dict[str, str] = field(default_factory=dict)
    unread: list[str] = field(default_factory=list)
    """The names of the elements in it that the parser has skipped."""
    drawing: dict[str, str] = field(default_factory=dict)
    """How an editor draws it: its `caption`, and its `x` and `y`, with y growing downward."""
    is_group: bool = False
    used: set[str] = field(default_factory=set)

    def text(self, name: str) -> str:
        """Return an attribute's value, or an empty string. The attribute then counts as used."""
        self.used.add(name)
        return self.attributes.get(name) or self.defaults.get(name, "")

    def required(self, name: str) -> str:
        if not (text := self.text(name)):
            raise BadInput(f'{self.place}: "{name}" is missing')
        return text

    def number(self, name: str, least: float, most: float) -> float | None:
        try:
            return parse_number(text, least, most) if (text := self.text(name)) else None
        except ValueError as error:
            raise BadInput(f"{self.place}: {name} {error}") from None

    def unused(self) -> list[str]:
        """Return the names of the attributes that have a value and were never read."""
        given = (name for name, text in self.attributes.items() if text)
        return [name for name in given if name not in self.used] + self.unread


@dataclass(slots=True)
class GraphFile:
    """The records of one file. Adding to it raises `BadInput` as soon as a limit is passed."""

    graph: GraphRecord
    nodes: list[GraphRecord] = field(default_factory=list)
    edges: list[GraphRecord] = field(default_factory=list)
    directed: bool = False
    spellings: dict[str, str] = field(default_factory=dict)
    """Each attribute's name as the file writes it, by its lower-case name."""
    _elements: int = 0

    def add(self, kind: str, place: str) -> GraphRecord:
        record = GraphRecord(place)
        (self.nodes if kind == "node" else self.edges).append(record)
        TopologySize(len(self.nodes), len(self.edges)).within_limits(place)
        return record

    def lowered(self, name: str) -> str:
        """Return an attribute's lower-case name, and remember its spelling for notes."""
        self.spellings.setdefault(name.lower(), name[:40])
        return name.lower()

    def count_element(self, depth: int, place: str) -> None:
        self._elements += 1
        if depth > MAX_DEPTH:
            raise BadInput(f"{place}: nested deeper than the limit of {MAX_DEPTH} levels")
        if self._elements > MAX_ELEMENTS:
            raise BadInput(f"{place}: over the limit of {MAX_ELEMENTS:,} elements")


def parse_number(text: str, least: float, most: float) -> float:
    try:
        if least <= (number := float(text)) <= most:
            return number
    except ValueError:
        pass
    raise ValueError(f'"{text[:40]}" is not a number from {least:g} to {most:g}')
