"""Reads the files of secrets that a config names, such as MQTT's password and LDP's.

An error names the config key, and never shows what a file holds. It does not show the file's name
either, since a user may have written the password in its place.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lsrd.daemon.systemd import readable_path
from lsrd.errors import BadInput

MAX_PASSWORD_FILE = 4096


def read_password(path: Path) -> str:
    """Return the one line of a password file. Call this inside `naming_key`."""
    with regular_file(path).open("rb") as file:
        raw = file.read(MAX_PASSWORD_FILE + 1)
    if len(raw) > MAX_PASSWORD_FILE:
        raise ValueError(f"the file is over the limit of {MAX_PASSWORD_FILE:,} bytes")
    try:
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:  # its message would reveal a byte of the password
        raise ValueError("this is not UTF-8 text; save the file as UTF-8") from None
    lines = [line for line in text.replace("\r", "\n").split("\n") if line.strip()]
    if len(lines) != 1 or "\0" in text:
        raise ValueError("the file must have the password on one line, and nothing else")
    return lines[0]


def regular_file(path: Path) -> Path:
    """Return a readable path to a regular file. Opening a pipe could block the router for ever."""
    if path.exists() and not path.is_file():
        raise ValueError("it is not a regular file")
    return readable_path(path)


@contextmanager
def naming_key(config: Path, key: str) -> Iterator[None]:
    """Turn a failure to read a file into a `BadInput` that names the file's key in the config."""
    try:
        yield
    except OSError as error:
        raise BadInput(f"{config}: {key}: cannot read it: {error.strerror}") from None
    except ValueError as error:
        raise BadInput(f"{config}: {key}: {error}") from None
