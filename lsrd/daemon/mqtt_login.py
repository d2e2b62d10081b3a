"""Loads the credentials for the MQTT broker: the password file and the TLS certificates.

The config's `mqtt` section names these files. An error names the config key, and never shows what a
file holds.
"""

import json
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from lsrd.config.mqtt import BrokerUrl, MqttSettings
from lsrd.daemon.systemd import readable_path
from lsrd.errors import BadInput

MAX_PASSWORD_FILE = 4096


@dataclass(frozen=True, slots=True)
class MqttLogin:
    """The broker's address and credentials. A reload to an equal one keeps the connection."""

    url: BrokerUrl
    user: str | None
    password: str | None = field(repr=False)
    tls_files: tuple[str | None, ...]
    tls: ssl.SSLContext | None = field(compare=False)


def read_login(settings: MqttSettings, config: Path) -> MqttLogin | None:
    """Return the login, or None if MQTT is off. Paths are relative to the config file."""
    if not settings.url:
        return None
    password = None
    if settings.password_file:
        with _reading(config, "password-file"):
            password = _password(config.parent / settings.password_file)
    files = settings.ca_file, settings.cert_file, settings.key_file
    paths = (config.parent / name if name else None for name in files)
    tls = _tls(config, *paths) if settings.url.uses_tls else None
    return MqttLogin(settings.url, settings.user, password, files, tls)


def _password(path: Path) -> str:
    with _regular_file(path).open("rb") as file:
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


def _tls(config: Path, ca: Path | None, cert: Path | None, key: Path | None) -> ssl.SSLContext:
    with _reading(config, "ca-file"):
        context = ssl.create_default_context(cafile=ca and _regular_file(ca))
    with _reading(config, "key-file"):
        key = key and _regular_file(key)
    if cert:
        with _reading(config, "cert-file", "a certificate and the key that belongs to it"):
            context.load_cert_chain(_regular_file(cert), key, password=_no_passphrase)
    return context


def _regular_file(path: Path) -> Path:
    """Return a readable path to a regular file. Opening a pipe could block the router for ever."""
    if path.exists() and not path.is_file():
        raise ValueError("it is not a regular file")
    return readable_path(path)


def _no_passphrase() -> NoReturn:
    raise ValueError("its key is encrypted; give one with no passphrase")


@contextmanager
def _reading(config: Path, key: str, expected: str = "certificates") -> Iterator[None]:
    """Turn a failure to read a file into a `BadInput` that names its config key."""
    try:
        yield
    except ssl.SSLError:
        raise BadInput(f"{config}: mqtt.{key}: expected {expected}, as PEM") from None
    except OSError as error:
        raise BadInput(f"{config}: mqtt.{key}: cannot read it: {error.strerror}") from None
    except ValueError as error:
        raise BadInput(f"{config}: mqtt.{key}: {error}") from None
