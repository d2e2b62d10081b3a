"""Keeps the Joins and Prunes that the PIM routers on one edge have sent (RFC 7761, 4.5.1 to 4.5.3).

The result goes to the membership service, so a mode cannot tell such a router from a host.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

from lsrd.clock import SoftState
from lsrd.core.protocol import RouterContext, Row
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, AnySource, Flow, is_forwarded
from lsrd.services.membership.policy import Refusal
from lsrd.services.membership.service import Membership, RouterJoins
from lsrd.services.neighbors.messages import FOREVER
from lsrd.services.neighbors.pim_lan import PimLan
from lsrd.services.pim.filters import SourceFilters
from lsrd.services.pim.limits import EdgeLimits
from lsrd.services.pim.messages import OVERRIDE_INTERVAL, JoinPrune, TreeName, lifetime_of
from lsrd.services.pim.outbox import JoinPruneOutbox
from lsrd.services.pim.settings import PimSettings

_Tree = Flow | AnySource

_STRAY_JOIN_TIME = 0.5
"""Seconds after a router's (*, G) Prune in which its (*, G) Join with an rpt Prune is ignored.

When its last member leaves, FRR 8.4 prunes (*, G) and then sends such a Join, which it never
withdraws. That would hold the group's tree up, and let new sources in, for the whole hold time.
"""


@dataclass(slots=True)
class _Group:
    joins: dict[_Tree, TreeName] = field(default_factory=dict)
    """The trees in the Join or Prune-Pending state, each as its last Join named it."""
    rpt_prunes: dict[Flow, None] = field(default_factory=dict)
    """The (S, G, rpt) in the Prune or Prune-Pending state."""


class Downstream:
    """The downstream state of one `PimLan`.

    It is kept for the LAN and not for each neighbour, because a router may suppress its own Join
    when it hears another's.
    """

    def __init__(self, router: RouterContext, lan: PimLan, outbox: JoinPruneOutbox) -> None:
        self._host = host = router.host
        self._settings = router.settings.section_of(PimSettings)
        self._membership = router.get(Membership)
        self._lan = lan
        self._outbox = outbox
        self._filters = router.get(SourceFilters)
        self._limits = EdgeLimits(host, router.settings, lan.interface, lan.version)
        self._groups: dict[Address, _Group] = {}
        self._filtered: dict[Address, list[Flow]] = {}
        """By group, the (S, G, rpt) Prunes that the source filters know of."""
        self._joins: SoftState[_Tree] = SoftState(host.clock, self._on_join_expired)
        self._prunes_pending: SoftState[_Tree] = SoftState(host.clock, self._on_prune_expired)
        self._rpt_prunes: SoftState[Flow] = SoftState(host.clock, self._on_rpt_prune_expired)
        self._rpt_pending: SoftState[Flow] = SoftState(host.clock, self._on_rpt_prune_due)
        self._just_left: SoftState[tuple[Address, Address]] = SoftState(host.clock)
        """Each router that has just pruned a shared tree, with the tree's group."""

    def on_join_prune(self, message: JoinPrune) -> None:
        """Apply a neighbour's message that is addressed to this router."""
        lifetime = lifetime_of(message.hold_time)
        delay = OVERRIDE_INTERVAL if len(self._lan.neighbors) > 1 else 0.0
        changed: dict[Address, None] = {}
        for name in message.prunes:
            if name.shared and name.plain in self._joins:
                self._just_left.hold((message.address, name.group), _STRAY_JOIN_TIME)
            if self._on_prune(name.plain, delay):
                changed[name.group] = None
        still_pruned, no_longer_pruned = set(message.rpt_prunes), list(message.rpt_joins)
        stray = {f.group for f in still_pruned if (message.address, f.group) in self._just_left}
        for name, label in message.joins:
            if name.shared and name.group in stray:
                continue
            if self._is_acceptable(message.address, name, label):
                self._on_join(name, lifetime)
                changed[name.group] = None
                # A (*, G) Join comes with all the (S, G, rpt) Prunes that still hold.
                if name.shared and (group := self._groups.get(name.group)):
                    no_longer_pruned += (f for f in group.rpt_prunes if f not in still_pruned)
        for flow in no_longer_pruned:
            if self._end_rpt_prune(flow):
                changed[flow.group] = None
        for flow in message.rpt_prunes:
            if self._on_rpt_prune(flow, lifetime, delay):
                changed[flow.group] = None
        for address in changed:
            self._publish(address)

    def clear(self) -> None:
        groups = list(self._groups)
        for tree in list(self._joins):
            self._end_join(tree)
        for address in groups:
            self._publish(address)

    def rows(self) -> Iterator[Row]:
        for tree in self._joins:
            state = "prune-pending" if tree in self._prunes_pending else "join"
            yield self._row(tree, state, self._joins.remaining(tree))
        for flow in self._rpt_prunes:
            state = "rpt-prune-pending" if flow in self._rpt_pending else "rpt-prune"
            yield self._row(flow, state, self._rpt_prunes.remaining(flow))

    def _is_acceptable(self, sender: Address, name: TreeName, label: int | None) -> bool:
        rp, who = self._settings.rp_for(name.group), f"{sender} on {self._lan.interface}"
        if label is not None:
            self._host.refuse(Drop.LABEL_ON_EDGE, f"{who} joins {name} with a label")
        elif name.group.version != self._lan.version or not is_forwarded(name.group):
            why = f"{who} joins {name}, which PIM for IPv{self._lan.version} does not carry"
            self._host.refuse(Drop.BAD_MESSAGE, why)
        elif name.shared and rp and name.root != rp:
            why = f"{who} joins {name} at the RP {name.root}, but pim.rp is {rp}"
            self._host.refuse(Drop.WRONG_MODE, why)
        else:
            return True
        return False

    def _on_join(self, name: TreeName, lifetime: float) -> None:
        """Record a Join, which never shortens the hold time of an earlier one."""
        tree = name.plain
        if tree in self._joins:
            lifetime = max(lifetime, self._joins.remaining(tree))
        elif self._limits.take(tree, "a Join of"):
            self._report("joined", name)
            self._warn_if_it_needs_a_source(name)
        else:
            return
        self._groups.setdefault(name.group, _Group()).joins[tree] = name
        self._joins.hold(tree, lifetime)
        self._prunes_pending.drop(tree)

    def _warn_if_it_needs_a_source(self, name: TreeName) -> None:
        interface, policy = self._lan.interface, self._membership.policy
        if policy.join_refusal(interface, name.group, name.shared) is Refusal.NEEDS_SOURCE:
            why = f"a router on {interface} joins {name}, but the group is source-specific here"
            self._host.refuse(Drop.WRONG_MODE, why)

    def _on_prune(self, tree: _Tree, delay: float) -> bool:
        """Record a Prune, and tell whether it has taken effect already."""
        if tree not in self._joins:
            return False
        if not delay:
            self._end_join(tree)
        elif tree not in self._prunes_pending:
            self._prunes_pending.hold(tree, delay)
        return not delay

    def _on_rpt_prune(self, flow: Flow, lifetime: float, delay: float) -> bool:
        """Record an (S, G, rpt) Prune, and tell whether it is new."""
        if flow in self._rpt_prunes:
            self._rpt_prunes.hold(flow, max(lifetime, self._rpt_prunes.remaining(flow)))
            return False
        if AnySource(flow.group) not in self._joins or not self._limits.take(flow, "a Prune of"):
            return False
        self._groups[flow.group].rpt_prunes[flow] = None
        self._rpt_prunes.hold(flow, lifetime)
        if delay:
            self._rpt_pending.hold(flow, delay)
        return True

    def _end_join(self, tree: _Tree) -> None:
        group = self._groups[tree.group]
        for flow in list(group.rpt_prunes) if isinstance(tree, AnySource) else ():
            self._end_rpt_prune(flow)
        self._report("left", group.joins.pop(tree))
        if not group.joins:
            del self._groups[tree.group]
        self._joins.drop(tree)
        self._prunes_pending.drop(tree)
        self._limits.release(tree)

    def _end_rpt_prune(self, flow: Flow) -> bool:
        group = self._groups.get(flow.group)
        if group is None or flow not in group.rpt_prunes:
            return False
        del group.rpt_prunes[flow]
        self._rpt_prunes.drop(flow)
        self._rpt_pending.drop(flow)
        self._limits.release(flow)
        return True

    def _on_join_expired(self, tree: _Tree) -> None:
        self._end_join(tree)
        self._publish(tree.group)

    def _on_prune_expired(self, tree: _Tree) -> None:
        self._outbox.echo_prune(self._lan.interface, self._groups[tree.group].joins[tree])
        self._on_join_expired(tree)

    def _on_rpt_prune_expired(self, flow: Flow) -> None:
        self._end_rpt_prune(flow)
        self._publish(flow.group)

    def _on_rpt_prune_due(self, flow: Flow) -> None:
        self._publish(flow.group)

    def _publish(self, address: Address) -> None:
        """Derive a group's membership and source filters. No other code sets them."""
        interface, group = self._lan.interface, self._groups.get(address, _Group())
        pruned = [flow for flow in group.rpt_prunes if flow not in self._rpt_pending]
        joins = RouterJoins(
            any_source=AnySource(address) in group.joins,
            sources=frozenset(tree.source for tree in group.joins if isinstance(tree, Flow)),
            pruned=frozenset(flow.source for flow in pruned),
        )
        self._membership.set_joins(interface, address, joins if group.joins else None)
        before = self._filtered.pop(address, [])
        if pruned:
            self._filtered[address] = pruned
        for flow in [*before, *pruned] if before != pruned else ():
            self._filters.set_reason(interface, flow, self, flow.source in joins.pruned)

    def _report(self, action: str, name: TreeName) -> None:
        interface = self._lan.interface
        about = {"source": name.source, "group": name.group, "interface": interface}
        text = f"the PIM routers on {interface} have {action} {name}"
        self._host.report("join", text, action=action, **about)

    def _row(self, tree: _Tree, state: str, expires: float) -> Row:
        source = tree.source if isinstance(tree, Flow) else None
        return join_row(self._lan.interface, source, tree.group, state, None, expires)


def join_row(
    interface: str,
    source: Address | None,
    group: Address,
    state: str,
    upstream: Address | None = None,
    expires: float | None = None,
) -> Row:
    """Return one row of `lsrd show pim-joins`."""
    return {
        "interface": interface,
        "source": source and str(source),
        "group": str(group),
        "state": state,
        "upstream": upstream and str(upstream),
        "expires": round(expires, 1) if expires is not None and expires <= FOREVER else None,
    }
