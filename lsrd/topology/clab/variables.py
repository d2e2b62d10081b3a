"""Environment variables in a lab file: $NAME, ${NAME}, ${NAME:=default} and their kin."""

import re
from collections.abc import Mapping

from lsrd.config.document import MAX_BYTES, Document, KeyPath
from lsrd.errors import BadInput

_VARIABLE = re.compile(
    r"""\$ (?: \$
             | (?P<bare> [A-Za-z_]\w* )
             | \{ (?P<name> [A-Za-z_]\w*+ )
                  (?: (?P<colon> :? ) (?P<sign> [-=+] ) (?P<word> [^{}\n]*+ ) )? \} )""",
    re.VERBOSE | re.ASCII,
)


class VariableExpander:
    """One that is not set and has no default stays as it was written; $$ is a dollar sign."""

    def __init__(self, environment: Mapping[str, str], file: str) -> None:
        self._environment = environment
        self._file = file
        self._added = 0

    def in_text(self, text: str) -> str:
        return _VARIABLE.sub(self._replacement, text)

    def in_document(self, document: Document) -> Document:
        lines: dict[KeyPath, int] = {}

        def expand(data: object, old: KeyPath, new: KeyPath) -> object:
            lines[new] = document.lines.get(old, 1)
            if isinstance(data, list):
                return [expand(item, (*old, i), (*new, i)) for i, item in enumerate(data)]
            if isinstance(data, dict):
                keys = {self.in_text(key): key for key in data}
                return {k: expand(data[was], (*old, was), (*new, k)) for k, was in keys.items()}
            return self.in_text(data) if isinstance(data, str) else data

        return Document(document.name, expand(document.data, (), ()), lines)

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
