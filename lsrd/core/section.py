"""Defines `Section`, the base class of every config section, and the value types that sections use.

The parsers here turn config text into intervals, rates and addresses. For a bad value each
raises a `ValueError` that is worded for the user.
"""

from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from difflib import get_close_matches
from functools import cache
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Annotated, NamedTuple, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, model_validator
from pydantic_core import PydanticCustomError

from lsrd.forwarding import ipv6
from lsrd.forwarding.entry import LIMITED_BROADCAST, Address, is_forwarded
from lsrd.forwarding.resources import MAX_CAPACITY, MIN_RATE
from lsrd.units import parse_bandwidth, parse_duration, rate_text

MAX_OPAQUE = 1024
"""The most bytes in the opaque value of a multipoint FEC."""


def parse_rate(text: object, least: int = MIN_RATE) -> int:
    """Return the whole bit/s of a reservation or of a link's capacity."""
    rate = round(parse_bandwidth(str(text).strip()))
    if not least <= rate <= MAX_CAPACITY:
        raise ValueError(f"{text} is not from {rate_text(least)} to {rate_text(MAX_CAPACITY)}")
    return rate


def at_least(least: str) -> BeforeValidator:
    """Return a validator of a minimum duration, as in `Annotated[float, at_least("1s")]`."""

    def parse(text: object) -> float:
        if (seconds := parse_duration(text)) < parse_duration(least):
            raise ValueError(f"{text} is too short; the least is {least}")
        return seconds

    return BeforeValidator(parse)


def _parse_ipv4(text: object, example: str) -> IPv4Address:
    try:
        return IPv4Address(str(text).strip())
    except ValueError:
        raise ValueError(f'"{text}" is not an IPv4 address such as {example}') from None


def _parse_ip(text: object, example: str) -> Address:
    if ":" not in str(text):
        return _parse_ipv4(text, example)
    try:
        return IPv6Address(IPv6Address(str(text).strip()).packed)  # without any %zone
    except ValueError:
        raise ValueError(f'"{text}" is not an IPv6 address') from None


def is_routable(address: Address) -> bool:
    """Tell whether an address is a unicast address that a route can lead to."""
    if address.version == 6:
        return ipv6.is_routed_source(address.packed)
    return not (
        address.is_multicast or address.is_unspecified or address.is_loopback or address.is_reserved
    )


def _parse_router_id(text: object) -> IPv4Address:
    if not is_routable(address := _parse_ipv4(text, "10.255.0.1")):
        raise ValueError(f"{address} cannot be routed to, so it cannot name a router")
    return address


def parse_source(text: object, hint: str = "") -> Address:
    """Parse a source's address. `hint` is added to any error message."""
    if not is_routable(source := _parse_ip(text, f"10.1.1.2{hint}")):
        raise ValueError(f"{source} cannot be a source{hint}")
    return source


def parse_group(text: object, example: str, or_broadcast: bool = False) -> Address:
    """Parse a group that routers forward. `example` is shown in any error message."""
    group = _parse_ip(text, example)
    if not (is_forwarded(group) or (or_broadcast and group == LIMITED_BROADCAST)):
        raise ValueError(f"{group} is not a group that routers forward, such as {example}")
    return group


def parse_root_address(text: object) -> Address:
    """Parse the address of a multipoint LSP's root."""
    if text in (None, ""):
        raise ValueError("it needs an address, such as 10.255.0.1")
    try:
        root = ip_address(str(text).strip())
    except ValueError:
        raise ValueError(f'"{text}" is not an address such as 10.255.0.1') from None
    if not is_routable(root):
        raise ValueError(f"{root} cannot be routed to, so it cannot be a root")
    return ip_address(root.packed)  # without any %zone


def _parse_opaque(text: object) -> bytes:
    if isinstance(text, str):
        with suppress(ValueError):
            opaque = bytes.fromhex(text.removeprefix("0x").replace(":", " "))
            if 0 < len(opaque) <= MAX_OPAQUE:
                return opaque
    raise ValueError(f'expected 1 to {MAX_OPAQUE:,} bytes in hex, in quotes: "01 0004 000004d2"')


def check_family(source: Address | None, group: Address) -> None:
    """Raise `ValueError` if a source and its group are of different IP versions."""
    if source and source.version != group.version:
        raise ValueError(f"{source} cannot send to {group}, which is an IPv{group.version} group")


def check_longer(key: str, seconds: float, other_key: str, other: float) -> None:
    """Raise `ValueError` unless the duration of `key` is longer than that of `other_key`."""
    if seconds <= other:
        raise ValueError(f"{key} ({seconds:g}s) must be longer than {other_key} ({other:g}s)")


def check_keys_differ(keys: Iterable[object], parse: Callable[[object], Hashable]) -> None:
    """Raise `ValueError` if two keys parse to the same value, as two spellings of IPv6 can."""
    firsts: dict[Hashable, object] = {}
    for key in keys:
        try:
            first = firsts.setdefault(parse(key), key)
        except ValueError:  # the key's own validator reports this, with its line
            continue
        if first != key:
            raise ValueError(f"{first} and {key} are the same; keep one")


RouterId = Annotated[IPv4Address, PlainValidator(_parse_router_id)]
RootAddress = Annotated[Address, PlainValidator(parse_root_address)]
Opaque = Annotated[bytes, PlainValidator(_parse_opaque)]
"""The opaque value of a multipoint FEC, written in hex."""
Duration = Annotated[float, BeforeValidator(parse_duration)]
"""Seconds. It may be zero."""
Interval = Annotated[float, at_least("10ms")]
"""Seconds between repeated events. It is never zero."""
Count = Annotated[int, Field(strict=True, ge=1, le=1 << 20)]
Flag = Annotated[bool, Field(strict=True)]
BLANK_IS_EMPTY = BeforeValidator(lambda value: [] if value is None else value)
"""Lets the key of a list stand with nothing under it."""


def closest_match(word: str, known: Iterable[str]) -> str | None:
    """Return the known word that is most like this one, or None if none is close."""
    return next(iter(get_close_matches(word.lower(), list(known), n=1)), None)


def suggest(word: str, known: Iterable[str]) -> str:
    """Return the end of an error message: the closest known word, or else a list of them all."""
    words = list(known)
    if near := closest_match(word, words):
        return f'did you mean "{near}"?'
    return "use " + " or ".join(f'"{each}"' for each in words)


def unknown_word(what: str, word: object, known: Iterable[object]) -> PydanticCustomError:
    """Return the error for a word that is not in `known`. The reader adds a suggestion."""
    context = {"what": what, "word": str(word), "known": [str(each) for each in known]}
    return PydanticCustomError("unknown", 'unknown {what} "{word}"', context)


class UnknownKey(NamedTuple):
    """Replaces the value of an unknown key, so that the error message can suggest a known key."""

    known: list[str]


class Section(BaseModel):
    """A block of the config file. Keys are kebab-case, and an unknown one is an error.

    Read a setting when it is needed, and keep no copy: a reload changes sections in place.
    """

    model_config = ConfigDict(
        alias_generator=lambda name: name.replace("_", "-"),
        extra="forbid",
        defer_build=True,  # a command uses few of the sections, and each takes time to compile
    )

    @model_validator(mode="before")
    @classmethod
    def _mark_unknown_keys(cls, data: object) -> object:
        """Mark unknown keys for pydantic to report. Raising here would hide the other errors."""
        if data is None or data == {}:  # None is a heading with nothing under it
            return {}
        if not isinstance(data, dict):
            return data
        known = _keys_of(cls)
        return {str(k): value if k in known else UnknownKey(known) for k, value in data.items()}

    @property
    def needs_ldp(self) -> bool:
        """Tell whether these settings require LDP, which then starts without an `ldp` section."""
        return False

    @property
    def unused_keys(self) -> tuple[str, ...]:
        """Return the keys that the section's other values forbid, for `show config` to omit."""
        return ()

    def update_from(self, new: Self) -> None:
        """Copy another section's values into this one, in place and recursively."""
        for name in type(self).model_fields:
            if isinstance(value := getattr(self, name), Section):
                value.update_from(getattr(new, name))
            else:
                setattr(self, name, getattr(new, name))


@cache
def _keys_of(section: type[Section]) -> list[str]:
    return [str(field.alias) for field in section.model_fields.values()]
