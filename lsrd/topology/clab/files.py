"""Loads the YAML files of a containerlab lab, and expands the environment variables in them.

A lab is usually one file. One that is split over several machines has a file for each, and the
label `lsrd.peer` on a link names the file that holds the link's other end.
"""

import re
from collections.abc import Mapping
from os.path import isfile
from pathlib import Path

from lsrd.config.document import MAX_BYTES, parse_document, read_text
from lsrd.errors import BadInput
from lsrd.topology.clab.labels import link_labels
from lsrd.topology.clab.yaml_value import YamlValue

MAX_FILES = 16

_GO_TEMPLATE = re.compile(r"^[ \t]*\{\{", re.MULTILINE)

_VARIABLE = re.compile(
    r"""\$ (?: \$
             | (?P<bare> [A-Za-z_]\w* )
             | \{ (?P<name> [A-Za-z_]\w*+ )
                  (?: (?P<colon> :? ) (?P<sign> [-=+] ) (?P<word> [^{}\n]*+ ) )? \} )""",
    re.VERBOSE | re.ASCII,
)


def read_file(path: Path, environment: Mapping[str, str]) -> YamlValue:
    """Read one lab file. As in containerlab, variables are expanded before the YAML is parsed."""
    text = read_text(path)
    try:
        document = parse_document(VariableExpander(environment, str(path)).in_text(text), str(path))
    except BadInput:
        if not (template := _GO_TEMPLATE.search(text)):
            raise
        line = text.count("\n", 0, template.start()) + 1
        raise BadInput(f"{path}:{line}: this is a Go template; give lsrd what it renders") from None
    return YamlValue(document, (), document.data)


def with_peers(first: YamlValue, environment: Mapping[str, str]) -> list[YamlValue]:
    """Return the `topology` block of every file of the lab, sorted by path.

    So the order does not depend on which file was read first.
    """
    blocks = [_topology(first)]
    known = {file_of(first)}
    for block in blocks:
        for link in block.get("links").items():
            if (path := peer_of(link)) and path.resolve() not in known:
                known.add(path.resolve())
                if len(known) > MAX_FILES:
                    raise link.error(f"over the limit of {MAX_FILES} files in a lab")
                blocks.append(_topology(read_file(path, environment)))
    return sorted(blocks, key=file_of)


def file_of(part: YamlValue) -> Path:
    """Return the absolute path of the file that a value is in."""
    return Path(part.document.name).resolve()


def peer_of(link: YamlValue) -> Path | None:
    """Return the file that a link's `lsrd.peer` label names, if it has that label."""
    if (label := link_labels(link).get("lsrd.peer")) is None:
        return None
    path = Path(link.document.name).parent / label.text()
    if not isfile(path):  # noqa: PTH113 - Path.is_file raises on a name that is too long
        raise label.error(f"there is no file {path}")
    return path


def _topology(root: YamlValue) -> YamlValue:
    root.refuse_typos("name", "topology")
    block = root.get("topology")
    block.refuse_typos("defaults", "kinds", "groups", "nodes", "links")
    if not block.get("nodes").entries():
        if "events" in root.entries():
            raise root.error("this is a scenario, and a topology is needed here")
        raise block.error('a lab needs "topology", with "nodes" under it')
    return block


class VariableExpander:
    """Expands $NAME, ${NAME}, ${NAME:=default} and the like.

    A variable that is not set and has no default stays as it was written. $$ is a dollar sign.
    """

    def __init__(self, environment: Mapping[str, str], file: str) -> None:
        self._environment = environment
        self._file = file
        self._added = 0

    def in_text(self, text: str) -> str:
        return _VARIABLE.sub(self._replacement, text)

    def _replacement(self, match: re.Match[str]) -> str:
        if not (name := match["bare"] or match["name"]):
            return "$"
        value = self._environment.get(name)
        is_set = bool(value) if match["colon"] else value is not None
        if match["sign"] == "+":
            value = self.in_text(match["word"]) if is_set else ""
        elif match["sign"] and not is_set:
            value = self.in_text(match["word"])
        self._added += len(value or "")
        if self._added > MAX_BYTES:
            raise BadInput(
                f"{self._file}: its variables are over the limit of {MAX_BYTES >> 20} MiB"
            )
        return match[0] if value is None else value
