"""Loads the credentials for the MQTT broker: the password file and the TLS certificates.

The config's `mqtt` section names these files. An error names the config key, and never shows what a
file holds.
"""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from lsrd.config.mqtt import BrokerUrl, MqttSettings
from lsrd.daemon.password_file import naming_key, read_password, regular_file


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
            password = read_password(config.parent / settings.password_file)
    files = settings.ca_file, settings.cert_file, settings.key_file
    paths = (config.parent / name if name else None for name in files)
    tls = _tls(config, *paths) if settings.url.uses_tls else None
    return MqttLogin(settings.url, settings.user, password, files, tls)


def _tls(config: Path, ca: Path | None, cert: Path | None, key: Path | None) -> ssl.SSLContext:
    with _reading(config, "ca-file"):
        context = ssl.create_default_context(cafile=ca and regular_file(ca))
    with _reading(config, "key-file"):
        key = key and regular_file(key)
    if cert:
        with _reading(config, "cert-file", "a certificate and the key that belongs to it"):
            context.load_cert_chain(regular_file(cert), key, password=_no_passphrase)
    return context


def _no_passphrase() -> NoReturn:
    raise ValueError("its key is encrypted; give one with no passphrase")


@contextmanager
def _reading(config: Path, key: str, expected: str = "certificates") -> Iterator[None]:
    """Like `naming_key`, and also say what a file that TLS cannot load should hold."""
    with naming_key(config, f"mqtt.{key}"):
        try:
            yield
        except ssl.SSLError:
            raise ValueError(f"expected {expected}, as PEM") from None
