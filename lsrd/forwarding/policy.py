"""Defines the policy that a data plane applies to each multicast packet, before any look-up.

So the policy holds whichever entry would match, and a change applies to running streams at once.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network

from lsrd.forwarding.entry import Prefix
from lsrd.forwarding.prefixes import PrefixMap

_EVERYTHING: tuple[Prefix, ...] = IPv4Network("0.0.0.0/0"), IPv6Network("::/0")


@dataclass(frozen=True, slots=True)
class Policy:
    """The groups whose packets are dropped, and counted as `denied`."""

    denied: Mapping[Prefix, bool] = field(default_factory=dict)
    """The groups that are denied on every interface, with or without labels. The longest match
    decides, so False makes an exception inside a denied range.
    """
    allowed_sends: Mapping[str, Collection[Prefix]] = field(default_factory=dict)
    """By edge interface, the only groups that may come in there. An unlisted edge allows all."""

    def rules(self) -> Iterator[tuple[str | None, dict[Prefix, bool]]]:
        """Yield each interface that has rules, and whether each prefix is denied there.

        None stands for every interface.
        """
        if any(self.denied.values()):
            yield None, dict(self.denied)
        for interface, allowed in self.allowed_sends.items():
            yield interface, dict.fromkeys(_EVERYTHING, True) | dict.fromkeys(allowed, False)


class PolicyFilter:
    """A `Policy` in the form that the Python forwarder applies."""

    def __init__(self, policy: Policy) -> None:
        self._rules = {interface: PrefixMap(each.items()) for interface, each in policy.rules()}

    def denies(self, interface: str, group: bytes) -> bool:
        """Tell whether a packet to this packed address may not come in on an interface."""
        applying = (self._rules[scope] for scope in (None, interface) if scope in self._rules)
        return any(rules.match_packed(group) for rules in applying)
