"""Parses a graph file in GraphML, an XML format, into records of its nodes and edges.

It uses the expat parser directly, which gives line numbers and lets XML entities be refused.
"""

from xml.parsers import expat

from lsrd.errors import BadInput
from lsrd.topology.graphs.records import GraphFile, GraphRecord

_OWN_ATTRIBUTES = {"node": ("id",), "edge": ("source", "target")}
_ABOUT_THE_FORMAT = "id", "yfiles.foldertype"


def parse_graphml(text: str, file: str) -> GraphFile:
    return _Reader(file).read(text)


class _Reader:
    def __init__(self, file: str) -> None:
        self._file = file
        self._records = GraphFile(GraphRecord(file))
        self._lines_before = 0
        self._graphs = 0
        self._path: list[str] = []
        self._names: dict[str, str] = {}
        """The attribute name that each <key> id stands for."""
        self._defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        self._key: dict[str, str] = {}
        """The attributes of the <key> that was last opened."""
        self._opened = [self._records.graph]
        """The graph, and the nodes and the edge that are open. A group holds a graph of its own."""
        self._caption: list[str] = []
        self._data_name = ""
        self._text: list[str] = []
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._on_text
        self._parser.StartDoctypeDeclHandler = self._doctype

    def read(self, text: str) -> GraphFile:
        content = text.lstrip()  # XML allows nothing before its declaration; editors do
        self._lines_before = text.count("\n", 0, len(text) - len(content))
        try:
            self._parser.Parse(content, True)
        except expat.ExpatError as error:
            raise self._error(f"not valid XML: {expat.ErrorString(error.code)}") from None
        return self._records

    @property
    def _place(self) -> str:
        return f"{self._file}:{self._lines_before + self._parser.CurrentLineNumber}"

    def _error(self, cause: str) -> BadInput:
        return BadInput(f"{self._place}: {cause}")

    def _doctype(self, name: str, system: str | None, public: str | None, declares: int) -> None:
        if declares:
            raise self._error("the limit on XML entities and other DOCTYPE declarations is 0")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._path.append(tag.rpartition(" ")[2])
        self._records.count_element(len(self._path), self._place)
        self._text.clear()
        match self._path:
            case [root] if root != "graphml":
                raise self._error(f"this is not GraphML: it starts with <{root[:40]}>")
            case [_, "key"]:
                self._key = attributes
                key = attributes.get("id", "")
                self._names[key] = self._records.lowered(attributes.get("attr.name", key))
            case [_, "graph"] if not self._graphs:
                self._graphs += 1
                self._records.directed = attributes.get("edgedefault") == "directed"
            case [_, "graph"]:
                raise self._error("a second graph; a file can hold only one")
            case [_, "graph", *_] if "data" in self._path[:-1]:
                self._start_in_data(attributes)
            case [_, "graph", *_, "node", "graph"]:
                self._opened[-1].is_group = True
            case [_, "graph", *_, "hyperedge"]:
                raise self._error("a hyperedge; write it as a node with an edge to each end")
            case [*_, "graph", "node" | "edge" as kind] if self._is_in_the_graph:
                self._opened.append(self._new_record(kind, attributes))
            case [*_, "graph" | "node" | "edge", "data"] if self._is_in_the_graph:
                key = attributes.get("key", "")
                self._data_name = self._names.get(key) or self._records.lowered(key)
            case [*_, "graph" | "node" | "edge", other] if self._is_in_the_graph:
                if other not in ("desc", "graph"):
                    self._opened[-1].unread.append(f"<{other[:40]}>")

    @property
    def _is_in_the_graph(self) -> bool:
        """Whether the open element is part of the graph's structure, and not of some <data>."""
        return self._path[1:2] == ["graph"] and "data" not in self._path[:-1]

    def _new_record(self, kind: str, attributes: dict[str, str]) -> GraphRecord:
        record = self._records.add(kind, self._place)
        record.defaults = self._defaults[kind]
        record.is_group = "yfiles.foldertype" in attributes
        for name in _OWN_ATTRIBUTES[kind]:
            record.attributes[name] = attributes.get(name, "").strip()
        for name, value in attributes.items():  # some writers put a weight or a label here
            if kind == "node" and name.lower() in ("label", "name"):
                record.drawing["caption"] = value.strip()
            elif name not in _ABOUT_THE_FORMAT and not name.startswith("parse."):
                record.attributes.setdefault(self._records.lowered(name), value.strip())
        return record

    def _start_in_data(self, attributes: dict[str, str]) -> None:
        """Read a node's position and caption from what the editor yEd puts in <data>."""
        if self._path[-1] == "Geometry":
            for name in "x", "y":
                self._opened[-1].drawing.setdefault(name, attributes.get(name, ""))
        elif self._path[-1] == "NodeLabel":
            self._caption = []

    def _on_text(self, text: str) -> None:
        self._text.append(text)
        if self._path[-1:] == ["NodeLabel"]:  # its text may come before or after child elements
            self._caption.append(text)

    def _end(self, tag: str) -> None:
        text = "".join(self._text).strip()
        self._text.clear()
        record = self._opened[-1]
        match self._path:
            case [_, "key", "default"]:
                for kind, defaults in self._defaults.items():
                    if self._key.get("for", "all") in (kind, "all"):
                        defaults[self._names[self._key.get("id", "")]] = text
            case [*_, "graph" | "node" | "edge", "data"] if self._is_in_the_graph:
                if record.attributes.setdefault(self._data_name, text) != text:
                    self._note_repeated(record)
            case [*_, "graph", "node" | "edge"] if self._is_in_the_graph:
                self._opened.pop()
            case [*_, "NodeLabel"] if caption := "".join(self._caption).strip():
                record.drawing.setdefault("caption", caption)
            case [*_, "EdgeLabel"]:
                record.unread.append("the drawn label")
        self._path.pop()

    def _note_repeated(self, record: GraphRecord) -> None:
        if self._data_name not in ("id", "source", "target"):  # networkx repeats these as data
            record.unread.append(f"a second {self._records.spellings[self._data_name]}")
