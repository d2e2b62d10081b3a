"""Keeps single sources off an interface, after an (S, G, rpt) Prune or a lost Assert.

A tree for one source drops its branch when the membership changes. A shared tree has one entry for
all sources, so the data plane must leave that source out packet by packet.
"""

from collections.abc import Hashable

from lsrd.core.protocol import RouterContext
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Flow
from lsrd.forwarding.plane import MAX_BLOCKS
from lsrd.services.membership.service import Membership


class SourceFilters:
    """Blocks a stream on an interface while there is a reason to, and no member there wants it."""

    def __init__(self, router: RouterContext) -> None:
        self._host = router.host
        self._membership = membership = router.get(Membership)
        self._reasons: dict[Address, dict[tuple[str, Flow], set[Hashable]]] = {}
        self._blocked: set[tuple[str, Flow]] = set()
        membership.subscribe(self._on_members)

    def blocks(self, interface: str, flow: Flow) -> bool:
        return (interface, flow) in self._blocked

    def set_reason(self, interface: str, flow: Flow, reason: Hashable, applies: bool) -> None:
        """Add or remove one reason for which an interface may not need a stream."""
        of_group = self._reasons.setdefault(flow.group, {})
        reasons = of_group.pop((interface, flow), set()) - {reason}
        if applies or reasons:
            of_group[interface, flow] = reasons | {reason} if applies else reasons
        elif not of_group:
            del self._reasons[flow.group]
        self._update(interface, flow)

    def _on_members(self, group: Address) -> None:
        for interface, flow in self._reasons.get(group, ()):
            self._update(interface, flow)

    def _update(self, interface: str, flow: Flow) -> None:
        key = interface, flow
        has_reason = key in self._reasons.get(flow.group, ())
        is_blocked = has_reason and interface not in self._membership.interfaces_wanting(flow)
        if is_blocked == (key in self._blocked):
            return
        if is_blocked and len(self._blocked) >= MAX_BLOCKS:
            why = f"{flow} cannot be kept off {interface}, since {MAX_BLOCKS} streams already are"
            self._host.refuse(Drop.TABLE_FULL, why)
            return
        self._blocked ^= {key}
        self._host.table.plane.block(flow, interface, is_blocked)
