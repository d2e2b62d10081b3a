"""Loads a YAML 1.2 file as plain data, and records the line that each value came from.

Configs, scenarios and containerlab topologies are all read through it, so their errors can name a
line. It limits a file's size, its nesting and the expansion of its aliases.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.events import AliasEvent, CollectionEndEvent, CollectionStartEvent, Event
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode
from ruamel.yaml.parser import Parser
from ruamel.yaml.reader import ReaderError

from lsrd.errors import BadInput

MAX_BYTES = 2 << 20
MAX_DEPTH = 32
MAX_VALUES = 200_000
"""The most values in a file, counted with every alias expanded."""

KeyPath = tuple[str | int, ...]
"""The keys and list positions that lead from the top of a file to one value."""


@dataclass(frozen=True, slots=True)
class Document:
    """The data of a file, or of one part of it, together with the line of each value."""

    name: str
    data: Any
    """Dicts with text keys, lists, text, numbers, booleans and None."""
    lines: dict[KeyPath, int]
    root: KeyPath = ()
    """The path of `data` within the file."""

    def part(self, where: KeyPath, data: Any) -> "Document":
        """Return a document for `data`, which was found at the path `where` in this one."""
        return Document(self.name, data, self.lines, self.root + where)

    def place(self, where: Sequence[str | int]) -> str:
        """Return the prefix of an error message, such as `r3.yml:4: interfaces.eth2`.

        A key that is missing gets the line of its nearest parent.
        """
        steps = (*self.root, *where)
        path = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps)
        line = f":{number}" if (number := self.line(where)) else ""
        return self.name + line + (f": {path[1:]}" if path else "")

    def line(self, where: Sequence[str | int]) -> int | None:
        """Return the line of a value or of its nearest parent, or None for data from Python."""
        known = (*self.root, *where)
        while known and known not in self.lines:
            known = known[:-1]
        return self.lines.get(known)

    def error(self, where: Sequence[str | int], cause: str) -> BadInput:
        """Return an error that names the place of a value, and the cause."""
        return BadInput(f"{self.place(where)}: {cause}")


def read_text(path: Path, limit: int = MAX_BYTES) -> str:
    """Return the text of a file in UTF-8, or in the UTF-16 that Windows tools write."""
    try:
        with path.open("rb") as file:
            raw = file.read(limit + 1)
    except OSError as error:
        raise BadInput(f"{path}: cannot read it: {error.strerror}") from None
    if len(raw) > limit:
        raise BadInput(f"{path}: the file is over the limit of {limit >> 20} MiB")
    try:
        return raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise BadInput(f"{path}:{line}: this is not UTF-8 text; save the file as UTF-8") from None


def read_document(path: Path) -> Document:
    return parse_document(read_text(path), str(path))


def parse_document(text: str, name: str) -> Document:
    """Parse YAML text, or raise `BadInput`. `name` is the file name that errors will show."""
    yaml = YAML(typ="safe", pure=True)
    yaml.Parser = partial(_LimitedParser, name)
    try:
        root = yaml.compose(text)
    except MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        cause = " ".join(filter(None, [error.context, error.problem]))
        if "'\\t'" in cause:
            cause = "a tab; YAML is indented with spaces"
        elif (space := text.find("\N{NO-BREAK SPACE}")) >= 0:
            number = text.count("\n", 0, space) + 1
            cause += f"; line {number} has a no-break space, which YAML does not take for a space"
        raise BadInput(f"{name}:{line}: not valid YAML: {cause}") from None
    except ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise BadInput(f"{name}:{line}: not valid YAML: {error.reason}") from None
    except (YAMLError, AssertionError) as error:  # ruamel asserts on a %YAML version it lacks
        raise BadInput(f"{name}:1: not valid YAML: {error}") from None
    empty = Document(name, None, {(): 1} if root is None else {})
    reader = _Reader(empty, yaml.constructor.construct_object)
    return Document(name, root and reader.value(root, ()), reader.document.lines)


class _LimitedParser(Parser):
    """Refuses deep nesting and alias bombs, before any recursive code sees them."""

    def __init__(self, name: str, loader: YAML) -> None:
        super().__init__(loader)
        self._name = name
        self._total = 0
        self._sizes: dict[str, int] = {}
        self._open_collections: list[tuple[str | None, int]] = []

    def get_event(self) -> Event:
        event: Event = super().get_event()
        self._total += self._sizes.get(event.anchor, 1) if isinstance(event, AliasEvent) else 1
        if isinstance(event, CollectionStartEvent):
            self._open_collections.append((event.anchor, self._total))
            if event.anchor:
                self._sizes[event.anchor] = MAX_VALUES  # an alias inside itself has no end
        elif isinstance(event, CollectionEndEvent):
            anchor, before = self._open_collections.pop()
            if anchor:
                self._sizes[anchor] = self._total - before
        place = f"{self._name}:{event.start_mark.line + 1}"
        if len(self._open_collections) > MAX_DEPTH:
            raise BadInput(f"{place}: nested deeper than the limit of {MAX_DEPTH} levels")
        if self._total > MAX_VALUES:
            raise BadInput(f"{place}: over the limit of {MAX_VALUES:,} values, counting aliases")
        return event


@dataclass(frozen=True, slots=True)
class _Reader:
    """Converts YAML nodes to plain data, and records their lines in the document."""

    document: Document
    construct: Callable[[Node], object]

    def value(self, node: Node, where: KeyPath) -> object:
        self.document.lines.setdefault(where, node.start_mark.line + 1)
        if len(where) > MAX_DEPTH:
            raise self.document.error(where, f"nested deeper than the limit of {MAX_DEPTH} levels")
        if isinstance(node, SequenceNode):
            return [self.value(item, (*where, i)) for i, item in enumerate(node.value)]
        if isinstance(node, MappingNode):
            mapping = {}
            for key, (line, item) in self._pairs(node, where).items():
                self.document.lines[(*where, key)] = line
                mapping[key] = self.value(item, (*where, key))
            return mapping
        if str(node.tag).rpartition(":")[2] not in ("int", "float", "bool", "null"):
            return self._text(node)
        try:
            return self.construct(node)
        except (ValueError, LookupError):
            raise self.document.error(where, f'cannot read "{node.value[:40]}"') from None

    def _pairs(self, node: Node, where: KeyPath) -> dict[str, tuple[int, Node]]:
        """Return the line and node for each key of a mapping, after applying any `<<` merges.

        Keys stay text, as they were written, so that a router may be called `1` or `no`.
        """
        merged: dict[str, tuple[int, Node]] = {}
        own: dict[str, tuple[int, Node]] = {}
        for key, item in node.value:
            line = key.start_mark.line + 1
            place = f"{self.document.name}:{line}"
            if not isinstance(key, ScalarNode):
                raise BadInput(f"{place}: a key must be plain text")
            if str(key.tag).endswith(":merge"):
                for source in item.value if isinstance(item, SequenceNode) else [item]:
                    if not isinstance(source, MappingNode):
                        raise BadInput(f"{place}: << merges only mappings")
                    merged = self._pairs(source, where) | merged
            elif (name := self._text(key)) in own:
                raise BadInput(f'{place}: "{name}" is already set on line {own[name][0]}')
            else:
                own[name] = line, item
        return merged | own

    def _text(self, node: Node) -> str:
        """Return a scalar's text, with surrogate pairs joined.

        JSON escapes a character beyond U+FFFF as two surrogates, and the YAML parser leaves them
        apart.
        """
        try:
            return str(node.value).encode("utf-16", "surrogatepass").decode("utf-16")
        except UnicodeDecodeError:
            place = f"{self.document.name}:{node.start_mark.line + 1}"
            raise BadInput(f"{place}: a \\u escape here is only half of a character") from None
