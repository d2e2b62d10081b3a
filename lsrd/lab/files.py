"""Lays out a lab's directory: it gives the paths of each node's config, log and FRR files.

It also reads the end of a log, for error messages.
"""

import hashlib
import re
from dataclasses import dataclass
from pathlib import Path

from lsrd.lab import node_names

_MAX_NAME = 48
_TAIL_BYTES = 4096
_TAIL_LINES = 12


def file_name(text: str) -> str:
    """Return the text if it is safe in a path and a shell, or else a safe form plus a digest."""
    if len(text) <= _MAX_NAME and re.fullmatch(r"\w[\w.-]*", text):
        return text
    digest = hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:8]
    return "_".join([*re.findall(r"\w+", text[: _MAX_NAME - 9]), digest])


@dataclass(frozen=True, slots=True)
class LabFiles:
    """The paths of the files under one lab's directory."""

    directory: Path

    @property
    def configs(self) -> Path:
        return self.directory / "configs"

    @property
    def logs(self) -> Path:
        return self.directory / "logs"

    @property
    def frr(self) -> Path:
        return self.directory / "frr"

    @property
    def supervisor_log(self) -> Path:
        """The log of the supervisor, the launcher and the relay. It is empty unless one fails."""
        return self.directory / "lab.log"

    @property
    def nodes(self) -> Path:
        """The file in which commands look up a node's addresses by its name."""
        return self.directory / node_names.FILE_NAME

    @property
    def broker_config(self) -> Path:
        return self.configs / "mosquitto.conf"

    def config(self, node: str) -> Path:
        return self.configs / f"{file_name(node)}.yml"

    def log(self, node: str) -> Path:
        return self.logs / f"{file_name(node)}.log"

    def frr_of(self, node: str) -> Path:
        """Return the folder with the configs, logs and sockets of a node's FRR daemons."""
        return self.frr / file_name(node)

    def create(self) -> None:
        for folder in self.configs, self.logs:
            folder.mkdir(parents=True, exist_ok=True)

    def log_tail(self, node: str) -> str:
        return log_tail(self.log(node))


def log_tail(path: Path) -> str:
    """Return the last lines of a log, each indented and on a new line."""
    with path.open("rb") as log:
        log.seek(max(0, log.seek(0, 2) - _TAIL_BYTES))
        lines = log.read().decode(errors="replace").splitlines()
    return "".join(f"\n  {line}" for line in lines[-_TAIL_LINES:])
