"""Parses the `ip address` and `ip route` commands in a containerlab node's `exec` lines.

That is how lab files give addresses and static routes. They are read as data, and nothing is run.
"""

import re
import shlex
from collections.abc import Collection
from ipaddress import ip_address, ip_interface, ip_network
from typing import NamedTuple

from lsrd.forwarding.entry import Address, Prefix
from lsrd.topology.model import InterfaceAddress
from lsrd.topology.quantities import parse_whole

_ADDING = "add", "append", "change", "replace"
_SHELL_SYNTAX = re.compile(r"[$`|&;<>()*?\\\"'#]")


class AddAddress(NamedTuple):
    address: InterfaceAddress
    device: str


class AddRoute(NamedTuple):
    prefix: Prefix
    gateway: Address | None
    device: str | None
    metric: int


class DeleteRoute(NamedTuple):
    prefix: Prefix


class UnsupportedCommand(Exception):
    """An `ip address` or `ip route` command that asks for more than a topology can hold."""


def split_commands(line: str) -> list[str]:
    """Split a line that is only a sequence of `ip` commands, with or without `sh -c`.

    Any other line is returned whole.
    """
    script = line
    match _words(line):
        case ["sh" | "bash" | "ash" | "/bin/sh" | "/bin/bash", "-c", quoted]:
            script = quoted
    commands = [command for each in re.split(r"&&|[;\n]", script) if (command := each.strip())]
    plain = all(each.startswith("ip ") and not _SHELL_SYNTAX.search(each) for each in commands)
    return commands if plain else [line]


def parse_ip(line: str) -> AddAddress | AddRoute | DeleteRoute | None:
    """Parse a command that adds an address, or adds or deletes a route. Return None for others.

    Raise ValueError for a command that `ip` itself would refuse.
    """
    words = _words(line)
    words = words[1:] if words[:1] == ["sudo"] else words
    if not words or words[0].rpartition("/")[2] != "ip":
        return None
    version = 6 if "-6" in words else 4
    match [word for word in words[1:] if word not in ("-4", "-6")]:
        case [noun, verb, *rest] if _abbreviates(noun, ("address", "route")):
            is_route = noun.startswith("r")
        case _:
            return None
    if _abbreviates(verb, ("show", "list", "get")):
        return None
    if syntax := _SHELL_SYNTAX.search(" ".join(rest)):
        raise UnsupportedCommand(f"only a shell can read its {syntax[0]}")
    if _abbreviates(verb, _ADDING):
        return _route(rest, version) if is_route else _address(rest)
    if is_route and _abbreviates(verb, ("delete",)):
        target, options = _arguments(rest, "to", ("via", "dev"))
        return DeleteRoute(_prefix(target, 6 if ":" in options.get("via", "") else version))
    raise UnsupportedCommand(f'lsrd does not read "{noun} {verb}"')


def parse_address(text: str) -> InterfaceAddress:
    try:
        address = ip_interface(text)
    except ValueError:
        raise ValueError(f'"{text}" is not an address such as 10.0.0.1/24') from None
    if address.ip.is_multicast or address.ip.is_unspecified or not address.network.prefixlen:
        raise ValueError(f"an interface cannot have the address {address}")
    return address


def _address(words: list[str]) -> AddAddress:
    words = [word for word in words if word != "nodad"]
    target, options = _arguments(words, "local", ("dev", "brd", "broadcast", "label", "scope"))
    if "dev" not in options:
        raise ValueError('the address needs an interface, as in "dev eth1"')
    return AddAddress(parse_address(target), options["dev"])


def _route(words: list[str], version: int) -> AddRoute:
    target, options = _arguments(words, "to", ("via", "dev", "metric", "proto", "scope"))
    if "via" not in options and "dev" not in options:
        raise ValueError('the route needs "via" or "dev"')
    try:
        gateway = ip_address(options["via"]) if "via" in options else None
    except ValueError:
        raise ValueError(f'the gateway "{options["via"]}" is not an address') from None
    prefix = _prefix(target, gateway.version if gateway else version)
    if gateway and gateway.version != prefix.version:
        raise ValueError(f"{prefix} cannot be routed through {gateway}")
    metric = parse_whole(options.get("metric", "0"), 0, 2**32 - 1)
    return AddRoute(prefix, gateway, options.get("dev"), metric)


def _arguments(
    words: list[str], keyword: str, known: Collection[str]
) -> tuple[str, dict[str, str]]:
    """Return the address or prefix, whose keyword is optional, and the other keywords' values."""
    options: dict[str, str] = {}
    remaining = iter(words)
    for word in remaining:
        if word == keyword or word in known:
            options[word] = next(remaining, "")
        elif keyword not in options and (word == "default" or not word.isalpha()):
            options[keyword] = word
        else:
            raise UnsupportedCommand(f'lsrd does not read "{word}"')
    return options.pop(keyword, ""), options


def _prefix(text: str, version: int) -> Prefix:
    """Parse a prefix, including iproute2's short forms: `default`, `0/0` and `10/8`."""
    if text == "default" or (text == "0/0" and version == 6):
        return ip_network("::/0" if version == 6 else "0.0.0.0/0")
    address, slash, length = text.partition("/")
    if slash and ":" not in address:
        address += ".0" * (3 - address.count("."))
    try:
        return ip_network(address + slash + length)
    except ValueError:
        raise ValueError(f'"{text}" is not a prefix such as 10.0.0.0/24') from None


def _abbreviates(word: str, full: Collection[str]) -> bool:
    return bool(word) and any(each.startswith(word) for each in full)


def _words(line: str) -> list[str]:
    try:
        return shlex.split(line) if len(line) < 8192 else []  # shlex is slow on long words
    except ValueError:
        return []
