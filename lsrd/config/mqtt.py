"""Defines the config's `mqtt` section: the broker's URL, the login, TLS files and publishing
limits.
"""

import re
from contextlib import suppress
from typing import Annotated, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import PlainValidator, model_validator

from lsrd.core.section import Count, Interval, Section

_MQTT_PORTS = {"mqtt": 1883, "mqtts": 8883}
_NO_PASSWORD_HERE = 'a URL takes no user or password; use the keys "user" and "password-file"'


class BrokerUrl(NamedTuple):
    """The parsed URL of an MQTT broker."""

    scheme: str
    host: str
    port: int

    @property
    def uses_tls(self) -> bool:
        return self.scheme == "mqtts"

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}"


def _parse_broker_url(text: object) -> BrokerUrl:
    if "@" in str(text):
        raise ValueError(_NO_PASSWORD_HERE)
    with suppress(ValueError, KeyError):
        url = urlsplit(str(text).strip())
        host, usual_port = (url.hostname or "").encode("idna").decode(), _MQTT_PORTS[url.scheme]
        has_more = url.path.strip("/") or url.query or url.fragment
        if re.fullmatch(r"[\w.:%-]+", host) and url.port != 0 and not has_more:
            return BrokerUrl(url.scheme, host, url.port or usual_port)
    raise ValueError("expected mqtt://HOST or, for TLS, mqtts://HOST, and perhaps a :PORT")


def _parse_line(text: object) -> str:
    if not (isinstance(text, str) and 0 < len(text) <= 4096 and text.isprintable()):
        raise ValueError("expected a line of up to 4,096 characters; a number needs quotes")
    return text


_Line = Annotated[str, PlainValidator(_parse_line)]


class MqttSettings(Section):
    """The `mqtt` section. Its errors never quote a value, which might be a misplaced password."""

    url: Annotated[BrokerUrl, PlainValidator(_parse_broker_url)] | None = None
    user: _Line | None = None
    password_file: _Line | None = None
    ca_file: _Line | None = None
    cert_file: _Line | None = None
    key_file: _Line | None = None
    counter_interval: Interval = 5.0
    max_queued: Count = 4096

    @model_validator(mode="before")
    @classmethod
    def _check_keys_are_safe_to_quote(cls, data: object) -> object:
        """Refuse malformed keys before an "unknown key" error could quote a password in one."""
        if not isinstance(data, dict | None):
            raise ValueError('expected a mapping, as in {url: "mqtt://127.0.0.1:1883"}')
        for key in map(str, data or ()):
            if "@" in key:  # a comma has split a URL
                raise ValueError(_NO_PASSWORD_HERE)
            if not re.fullmatch(r"[\w-]+", key):
                raise ValueError("each key needs a colon and a space after it")
        return data

    @model_validator(mode="after")
    def _check_related_keys(self) -> Self:
        if self.password_file and not self.user:
            raise ValueError("password-file needs a user")
        if self.key_file and not self.cert_file:
            raise ValueError("key-file needs a cert-file")
        if (self.ca_file or self.cert_file) and self.url and not self.url.uses_tls:
            raise ValueError("ca-file and cert-file are for TLS, so the url must begin mqtts://")
        return self
