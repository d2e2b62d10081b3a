"""Gives a trial of `lsrd verify` a policy that reloads change, and says what that policy allows.

The answers come from the trial's own record of the changes, and never from a router's settings.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from math import inf
from random import Random
from typing import NamedTuple

from lsrd.forwarding.entry import Address
from lsrd.topology.plan import Attachment
from lsrd.trees.mode import Keys

DENY, ALLOW_JOINS, ALLOW_SENDS = "deny", "allow-joins", "allow-sends"

_WIDER = {"239.1.1.1": "239.1.1.0/31", "ff0e::1": "ff0x::/112"}
"""Prefixes that hold one of a trial's groups, and not the other."""


class Rule(NamedTuple):
    """From a time on, one key of a router's config bans these groups. A later rule replaces it."""

    at: float
    """Seconds from the start of the scenario. It is -inf for the config that the router boots with.
    """
    router: str
    interface: str | None
    key: str
    banned: tuple[str, ...]

    def as_config(self, groups: Sequence[str], group_range: Keys) -> Keys:
        """Return the keys that make this rule. A group that is not denied gets `group_range`."""
        if self.interface is None:
            return {
                "groups": {each: DENY if each in self.banned else group_range for each in groups}
            }
        allowed = [_WIDER.get(each, each) for each in groups if each not in self.banned]
        return {"interfaces": {self.interface: {"role": "edge", self.key: allowed}}}


def random_rules(
    random: Random,
    accesses: Iterable[list[Attachment]],
    groups: Sequence[str],
    deniers: Sequence[str],
    duration: float,
) -> Iterator[Rule]:
    """Yield rules for some accesses, and perhaps a `deny` for the routers in `deniers`.

    An access is the LSRs' ports that lead to one host. They all get each rule, within a second of
    each other, as from an operator who reloads one router after another.
    """
    places: list[tuple[str, list[tuple[str, str | None]]]] = [
        (key, [(port.node, port.name) for port in ports])
        for ports in accesses
        for key in (ALLOW_JOINS, ALLOW_SENDS)
        if random.random() < 0.25
    ]
    if random.random() < 0.4:
        places.append((DENY, [(router, None) for router in deniers]))
    for key, ports in places:
        times = [-inf, *(random.uniform(2 * n, 2 * n + 1) * duration / 6 for n in range(3))]
        for at in sorted(random.sample(times, random.randint(1, 3))):
            banned = tuple(each for each in groups if random.random() < 0.4)
            yield from (Rule(at + random.random(), *port, key, banned) for port in ports)


class Bans:
    """Tells whether a trial's rules ban a group. `start` is when the scenario began."""

    def __init__(self, rules: Iterable[Rule], start: float) -> None:
        self._history: dict[tuple[str, str | None, str], list[Rule]] = defaultdict(list)
        for rule in sorted(rules, key=lambda each: each.at):
            self._history[rule.router, rule.interface, rule.key].append(rule)
        self._start = start

    def __bool__(self) -> bool:
        return bool(self._history)

    def holds(
        self, key: str, port: Attachment, group: Address, since: float = inf, until: float = inf
    ) -> bool:
        """Tell whether `key` or `deny` has banned a group at a port all through a span of time.

        By default, tell whether it is banned in the end.
        """
        places = (port.node, port.name, key), (port.node, None, DENY)
        return any(self._holds(self._history.get(each, []), group, since, until) for each in places)

    def _holds(self, rules: list[Rule], group: Address, since: float, until: float) -> bool:
        margin = 1e-6  # what happens in the same instant as a reload may come before it or after
        before = [each for each in rules if self._start + each.at < since - margin]
        during = [each for each in rules[len(before) :] if self._start + each.at < until + margin]
        return bool(before) and all(str(group) in each.banned for each in [before[-1], *during])
