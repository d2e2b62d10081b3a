"""Decides which groups each edge may receive and send, and what a join without a source gets.

The rules are the config's `deny` ranges and `ssm-map`, and each edge's `allow-joins`, `allow-sends`
and `boundary`. Every kind of join passes them before a mode hears of it. The data plane gets its
own copy of the rules that apply to packets.
"""

from collections.abc import Callable, Iterable
from enum import StrEnum
from ipaddress import ip_network

from lsrd.core.group_range import DENY
from lsrd.core.protocol import RouterContext
from lsrd.core.scopes import crosses_boundary, in_every_scope
from lsrd.core.settings import InterfaceSettings
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Prefix, Role
from lsrd.forwarding.policy import Policy
from lsrd.forwarding.prefixes import PrefixMap
from lsrd.services.pim.settings import PimSettings

_PLAIN_EDGE = InterfaceSettings(role=Role.EDGE)
_SSM_GROUPS = PrefixMap(
    (ip_network(each), True) for each in ("232.0.0.0/8", *in_every_scope("ff3x::/32"))
)
"""The groups that no PIM router registers (RFC 4607, section 5.2)."""


class Refusal(StrEnum):
    """Why a join is ignored, or a stream may not come in. The values appear in `lsrd trace`."""

    DENY = "deny"
    """The group is in a `deny` range."""
    ALLOW_JOINS = "allow-joins"
    ALLOW_SENDS = "allow-sends"
    NEEDS_SOURCE = "needs-source"
    """The group is source-specific, and the join names no source (RFC 4604)."""
    BOUNDARY = "boundary"
    """The interface is a boundary for the group's scope."""
    LIMIT = "limit"
    """The link has as many groups or sources as the config allows."""

    @property
    def is_denial(self) -> bool:
        """Tell whether such a refusal is counted as `denied`."""
        return self in (Refusal.DENY, Refusal.ALLOW_JOINS, Refusal.ALLOW_SENDS)


class EdgePolicy:
    """The rules in force. The router calls `load` whenever it has a new config."""

    def __init__(self, router: RouterContext) -> None:
        self._router = router
        self._source_specific: list[Callable[[Address], bool]] = []
        self.load()

    def load(self) -> None:
        settings = self._router.settings
        edges = settings.interfaces.items()
        self._joins = _indexed((name, each.allow_joins) for name, each in edges)
        self._sends = _indexed((name, each.allow_sends) for name, each in edges)
        self._map = PrefixMap(settings.ssm_map.items())
        self._has_denials = any(each.mode == DENY for each in settings.groups.values())

    def for_plane(self) -> Policy:
        """Return the rules that the data plane applies to each packet."""
        ranges = self._router.groups.items() if self._has_denials else ()
        sends = {name: [prefix for prefix, _ in each.items()] for name, each in self._sends.items()}
        return Policy({prefix: each.mode == DENY for prefix, each in ranges}, sends)

    def settings_of(self, interface: str) -> InterfaceSettings:
        """Return an interface's keys. One that the config does not list has the defaults."""
        return self._router.settings.interfaces.get(interface, _PLAIN_EDGE)

    def require_sources(self, applies_to: Callable[[Address], bool]) -> None:
        self._source_specific.append(applies_to)

    def needs_source(self, group: Address) -> bool:
        """Tell whether the group's mode can serve only joins that name a source."""
        return any(each(group) for each in self._source_specific)

    def is_registered(self, edge: str, group: Address) -> bool:
        """Tell whether the PIM routers on an edge send a group's new streams here in Registers."""
        rp = self._router.settings.section_of(PimSettings).rp_for(group)
        is_any_source = not (self.needs_source(group) or _SSM_GROUPS.match(group))
        return bool(rp and self.settings_of(edge).pim and is_any_source)

    def mapped_sources(self, group: Address) -> tuple[Address, ...]:
        """Return the sources that `ssm-map` gives a join that names none."""
        return self._map.match(group) or ()

    def denies(self, group: Address) -> bool:
        """Tell whether a group is in a `deny` range."""
        found = self._router.groups.match(group) if self._has_denials else None
        return found is not None and found.mode == DENY

    def join_refusal(
        self, interface: str, group: Address, is_any_source: bool = False
    ) -> Refusal | None:
        """Return why an edge may not receive a group, or None if it may."""
        if refusal := self._refusal(interface, group, self._joins, Refusal.ALLOW_JOINS):
            return refusal
        if is_any_source and self.needs_source(group) and not self.mapped_sources(group):
            return Refusal.NEEDS_SOURCE
        return None

    def send_refusal(self, interface: str, group: Address) -> Refusal | None:
        """Return why a stream may not come in on an edge, or None if it may."""
        return self._refusal(interface, group, self._sends, Refusal.ALLOW_SENDS)

    def count(self, refusal: Refusal | None) -> None:
        """Count a refusal as `denied`, if it is of that kind. Policy draws no warning."""
        if refusal and refusal.is_denial:
            self._router.host.table.count(Drop.DENIED)

    def _refusal(
        self, interface: str, group: Address, allowed: dict[str, PrefixMap[bool]], key: Refusal
    ) -> Refusal | None:
        if not crosses_boundary(group, self.settings_of(interface).boundary or 0):
            return Refusal.BOUNDARY
        if self.denies(group):
            return Refusal.DENY
        return key if interface in allowed and not allowed[interface].match(group) else None


def _indexed(lists: Iterable[tuple[str, list[Prefix] | None]]) -> dict[str, PrefixMap[bool]]:
    """Index, by interface, the lists that the config gives."""
    return {
        interface: PrefixMap((prefix, True) for prefix in prefixes)
        for interface, prefixes in lists
        if prefixes is not None
    }
