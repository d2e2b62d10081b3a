"""Turns the labels of a graph's vertices into unique node names that are easy to type.

For example, `St John's` becomes `st-johns`. The label as written is kept as an alias.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from lsrd.errors import BadInput
from lsrd.topology.model import Position
from lsrd.topology.names import unique_name

# Letters that Unicode does not split into a plain one and an accent.
_LETTERS = str.maketrans(
    {"ł": "l", "ø": "o", "đ": "d", "ð": "d", "æ": "ae", "þ": "th", "\u0131": "i"}
)

_LONGEST_LABEL = 32


class Vertex(NamedTuple):
    """A node as a graph file gives it. `place` is where the file declares it."""

    id: str
    label: str
    place: str
    position: Position | None = None
    caption: str = ""
    """The text that an editor draws on the vertex, which names it if it has no label."""
    is_group: bool = False
    """Whether it is a box that an editor has drawn around other vertices."""


class Naming(NamedTuple):
    """The names and aliases of a graph's vertices, with a note on each clash."""

    names: dict[str, str]
    """The node names, by vertex id."""
    aliases: dict[str, str]
    """Other names that are accepted, each with the name that it stands for."""
    notes: list[str]


def name_vertices(vertices: Sequence[Vertex]) -> Naming:
    """Name each vertex after its label, or else its caption, or else an id that is a word.

    A vertex without a label is also called `r` and its id. Stored scenarios use those names, so no
    other vertex may take one.
    """
    basic = _basic_names(vertices)
    names, notes = dict(basic), []
    unlabelled = [vertex for vertex in vertices if not _slug(vertex.label)]
    preferred = {vertex.id: _slug(vertex.caption) or _word(vertex.id) for vertex in unlabelled}
    uses = Counter(preferred.values())
    taken = {*basic.values(), *(f"{name}-host" for name in basic.values())}
    for vertex in unlabelled:
        if not (name := preferred[vertex.id]):
            continue
        if uses[name] > 1:
            name = f"{name}-{_slug(vertex.id)}"
        if name not in taken:
            names[vertex.id] = name
            taken.add(name)
        elif name != basic[vertex.id]:
            notes.append(
                f"{vertex.place}: this node is called {basic[vertex.id]},"
                f" since {name} stands for another"
            )
    aliases = {basic[key]: name for key, name in names.items() if basic[key] != name}
    written = {vertex.id: vertex.label or vertex.caption or vertex.id for vertex in vertices}
    uses = Counter(written.values())
    aliases |= {
        text: names[key] for key, text in written.items() if uses[text] == 1 and text not in taken
    }
    return Naming(names, aliases, notes)


def _basic_names(vertices: Sequence[Vertex]) -> dict[str, str]:
    """Return a name for each vertex id. A label that is not unique gets the id appended."""
    labels = [_slug(vertex.label) for vertex in vertices]
    uses = Counter(labels)
    names: dict[str, str] = {}
    taken: set[str] = set()
    for vertex, label in zip(vertices, labels, strict=True):
        if vertex.id in names:
            raise BadInput(f'{vertex.place}: another node already has the id "{vertex.id}"')
        if not label:
            label = f"r{_slug(vertex.id)}"
        elif uses[label] > 1:
            label = f"{label}-{_slug(vertex.id)}"
        names[vertex.id] = unique_name(label, taken)
        taken.add(names[vertex.id])
    return names


def _word(text: str) -> str:
    """Return the text's slug if that starts with a letter, and otherwise an empty string."""
    return slug if (slug := _slug(text))[:1].isalpha() else ""


def _slug(label: str) -> str:
    """Make a label easy to type: `St John's` is `st-johns`, and `Zürich` is `zurich`."""
    plain = unicodedata.normalize("NFKD", label[:_LONGEST_LABEL]).casefold().translate(_LETTERS)
    plain = plain.encode("ascii", "ignore").decode()
    return "-".join(re.findall("[a-z0-9]+", plain.replace("'", "")))
