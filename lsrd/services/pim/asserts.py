"""Elects one forwarder where two routers send the same stream onto a LAN (RFC 7761, section 4.6).

This runs on edges with `pim`, and on core links that have a plain PIM router. What this router
forwards is read from the forwarding table, so it works in any mode.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from lsrd.clock import SoftState
from lsrd.core.backlog import Backlog
from lsrd.core.batch import Batch
from lsrd.core.by_group import ByGroup
from lsrd.core.protocol import RouterContext, Row
from lsrd.core.quota import Quota, lan_client
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, AnySource, Entry, Flow, Role
from lsrd.services.membership.service import Membership
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.services.neighbors.pim_lan import own_address
from lsrd.services.neighbors.service import Neighbors
from lsrd.services.pim.filters import SourceFilters
from lsrd.services.pim.messages import INFINITE, OVERRIDE_INTERVAL, Assert, AssertMetric
from lsrd.services.pim.settings import PimSettings

MAX_ASSERTS = 16384

Tree = Flow | AnySource


class _Key(NamedTuple):
    interface: str
    tree: Tree

    @property
    def group(self) -> Address:
        return self.tree.group


@dataclass(slots=True)
class _Outcome:
    winner: Neighbor | None
    """None if this router has won."""
    metric: AssertMetric
    """The winner's metric."""
    lost_with: AssertMetric = INFINITE
    """This router's metric when it lost, or INFINITE if it only receives from the winner."""


class Asserts:
    """The outcome of each Assert, by interface and tree.

    On an edge this router is the RP, and so always asserts about a source's tree. Only a shared
    tree on a core link has a (*, G) Assert.
    """

    def __init__(self, router: RouterContext) -> None:
        self._host = host = router.host
        self._settings = router.settings.section_of(PimSettings)
        self._neighbors = router.get(Neighbors)
        self._membership = router.get(Membership)
        self._filters = router.get(SourceFilters)
        self._outcomes: ByGroup[_Key, _Outcome] = ByGroup()
        self._timers: SoftState[_Key] = SoftState(host.clock, self._on_timer)
        self._quota: Quota[_Key] = Quota(lambda: MAX_ASSERTS, "Asserts")
        self._subscribers: list[Callable[[str, Tree], None]] = []
        self._groups_changed: Batch[Address | None, None] = Batch(host.clock, self._on_groups)
        """None stands for every group."""
        self._to_review = Backlog(host.clock, self._review)
        self.root_of: Callable[[Address], Address | None] = lambda group: None
        """Returns the RP of the shared tree that this router is on, for a (*, G) Assert."""
        self.aggregates_of: Callable[[Flow], Iterable[Entry]] = lambda flow: ()
        """Returns the entries that carry a stream without naming its group, as an LSP's may."""
        self._membership.subscribe(self._on_group)
        self._neighbors.subscribe(self._on_neighbor)
        self._neighbors.subscribe_to_pim_routers(self._on_neighbor)

    def start(self) -> None:
        self._host.table.subscribe(self._on_entry)

    def subscribe(self, changed: Callable[[str, Tree], None]) -> None:
        """Call back with an interface and a tree after their `winner` has changed."""
        self._subscribers.append(changed)

    def winner(self, interface: str, tree: Tree) -> Neighbor | None:
        """Return the other router that has won an Assert, if one has."""
        outcome = self._outcomes.get(_Key(interface, tree))
        return outcome.winner if outcome else None

    def winner_to_join(self, edge: str, flow: Flow) -> Neighbor | None:
        """Return the `winner` on an edge, unless its copies may be this router's own.

        Another router of this domain may have the stream from this one, by way of the core. That is
        ruled out only if its route to the source is shorter than this router's.
        """
        outcome = self._outcomes.get(_Key(edge, flow))
        if not (outcome and (winner := outcome.winner)):
            return None
        is_peer = any(each.mac == winner.mac for each in self._neighbors.on_link(edge))
        return None if is_peer and outcome.metric >= self._route_metric(flow, False) else winner

    def winners(self, interface: str, group: Address) -> list[Neighbor]:
        """Return the other routers that have won an Assert about any of a group's trees."""
        outcomes = self._outcomes.of(group).items()
        return [each.winner for key, each in outcomes if each.winner and key.interface == interface]

    def on_data(self, interface: str, flow: Flow) -> None:
        """Assert if another router's packet has come in where this router sends it out."""
        if not self._runs_on(interface, flow.group):
            return
        for key in _Key(interface, flow), _Key(interface, AnySource(flow.group)):
            if self.winner(*key):
                return
            if (ours := self._metric(key)) != INFINITE and ours.is_rpt == (key.tree is not flow):
                self._win(key, ours, flow.source)
                return

    def on_assert(self, sender: Neighbor, message: Assert) -> None:
        interface, theirs = sender.interface, message.metric
        if not self._runs_on(interface, message.group):
            return
        if message.source:  # the (S, G) state machine comes first (section 4.6.2)
            key = _Key(interface, Flow(message.source, message.group))
            if not theirs.is_rpt or self._outcomes.get(key) or not self._metric(key).is_rpt:
                self._contest(key, sender, theirs)
                return
        if self._host.interfaces[interface].role is Role.CORE:
            self._contest(_Key(interface, AnySource(message.group)), sender, theirs)

    def on_join(self, interface: str, tree: Tree) -> None:
        """Forget a lost Assert, since the Join shows that a neighbour expects data from here."""
        if self.winner(interface, tree):
            self._forget(_Key(interface, tree))

    def review(self) -> None:
        """Check every outcome again, after a change to the routes, the links or the config."""
        self._to_review.add(self._timers)

    def stop(self) -> None:
        for key in self._timers:
            if not self.winner(*key):
                self._send(key, INFINITE)

    def rows(self) -> Iterator[Row]:
        for key in self._timers:
            outcome = self._outcomes[key]
            winner = outcome.winner.hello.address if outcome.winner else self._address(key)
            other = "downstream" if outcome.lost_with == INFINITE else "loser"
            yield {
                "interface": key.interface,
                "source": str(key.tree.source) if isinstance(key.tree, Flow) else None,
                "group": str(key.group),
                "state": other if outcome.winner else "winner",
                "winner": str(winner),
                "preference": outcome.metric.preference,
                "metric": outcome.metric.cost,
                "expires": round(self._timers.remaining(key), 1),
            }

    def _contest(self, key: _Key, sender: Neighbor, theirs: AssertMetric) -> None:
        """Apply a neighbour's Assert (figures 8 and 9)."""
        outcome, rank = self._outcomes.get(key), _rank(theirs, sender.hello.address)
        is_valid = theirs != INFINITE and theirs.is_rpt == isinstance(key.tree, AnySource)
        if outcome and outcome.winner is sender:
            if is_valid and not self._beats(key, outcome.lost_with, rank):
                self._lose(key, sender, theirs, outcome.lost_with)
            else:
                self._forget(key)
        elif outcome and outcome.winner:
            if rank < _rank(outcome.metric, outcome.winner.hello.address):
                self._lose(key, sender, theirs, outcome.lost_with)
        elif self._beats(key, ours := self._metric(key), rank):
            self._win(key, ours)
        elif is_valid and (ours != INFINITE or self._receives(key)):
            self._lose(key, sender, theirs, ours)

    def _beats(self, key: _Key, ours: AssertMetric, theirs: tuple[AssertMetric, int]) -> bool:
        return ours != INFINITE and _rank(ours, self._address(key)) < theirs

    def _win(self, key: _Key, ours: AssertMetric, source: Address | None = None) -> None:
        # The winner repeats its Assert just before the losers would forget it.
        time = self._settings.assert_time
        if self._store(key, _Outcome(None, ours), max(time - OVERRIDE_INTERVAL, time / 2)):
            self._send(key, ours, source)

    def _lose(self, key: _Key, winner: Neighbor, theirs: AssertMetric, ours: AssertMetric) -> None:
        self._store(key, _Outcome(winner, theirs, ours), self._settings.assert_time)

    def _store(self, key: _Key, outcome: _Outcome, lifetime: float) -> bool:
        if not self._quota.take(key, lan_client(key.interface)):
            why = f"no room for an Assert about {key.tree} on {key.interface}"
            self._host.refuse(Drop.TABLE_FULL, why)
            return False
        before, self._outcomes[key] = self._outcomes.get(key), outcome
        self._timers.hold(key, lifetime)
        if before is None or before.winner is not outcome.winner:
            winner = outcome.winner.hello.address if outcome.winner else self._address(key)
            who = winner if outcome.winner else "this router"
            source = key.tree.source if isinstance(key.tree, Flow) else None
            about = {"source": source, "group": key.group, "interface": key.interface}
            text = f"{who} wins the Assert about {key.tree} on {key.interface}"
            self._host.report("assert", text, **about, winner=winner)
            self._apply(key)
        elif outcome.winner and outcome.metric != before.metric:  # for `winner_to_join`
            self._apply(key)
        return True

    def _forget(self, key: _Key) -> None:
        del self._outcomes[key]
        self._timers.drop(key)
        self._quota.release(key)
        self._apply(key)

    def _apply(self, key: _Key) -> None:
        """Stop or resume this router's copies, and redirect its Joins."""
        interface, tree = key
        if isinstance(tree, Flow):
            has_lost = self.winner(interface, tree) is not None
            self._membership.withhold(interface, tree, has_lost)
            self._filters.set_reason(interface, tree, self, has_lost)
        for changed in self._subscribers:
            changed(interface, tree)

    def _send(self, key: _Key, metric: AssertMetric, source: Address | None = None) -> None:
        if key.interface in self._host.interfaces:
            source = key.tree.source if isinstance(key.tree, Flow) else source
            message = Assert(self._address(key), key.group, source, metric)
            self._host.send(key.interface, message, None)

    def _on_timer(self, key: _Key) -> None:
        if not self.winner(*key) and (ours := self._metric(key)) != INFINITE:
            self._win(key, ours)
        else:
            self._forget(key)

    def _on_neighbor(self, neighbor: Neighbor, change: Change | None) -> None:
        if change in (Change.DOWN, Change.RESTARTED, Change.STALE):
            for key in [key for key in self._timers if self.winner(*key) is neighbor]:
                self._forget(key)
        if change:
            self._to_review.add(key for key in self._timers if key.interface == neighbor.interface)

    def _on_entry(self, entry: Entry) -> None:
        if entry.group:
            self._on_group(entry.group)
        elif self._timers:
            self._groups_changed.put(None, None)

    def _on_group(self, group: Address) -> None:
        if self._outcomes.of(group):
            self._groups_changed.put(group, None)

    def _on_groups(self, groups: dict[Address | None, None]) -> None:
        keys = (key for group in groups if group for key in self._outcomes.of(group))
        self._to_review.add(self._timers if None in groups else keys)

    def _review(self, key: _Key) -> None:
        """End an outcome that no longer holds, or no longer concerns this router."""
        if (outcome := self._outcomes.get(key)) is None:
            return
        runs = self._runs_on(key.interface, key.group)
        if outcome.winner is None:
            if not runs or (ours := self._metric(key)) == INFINITE:
                self._send(key, INFINITE)
                self._forget(key)
            elif ours != outcome.metric:
                self._win(key, ours)
        elif not (runs and self._still_loses(key, outcome.winner, outcome)):
            self._forget(key)

    def _still_loses(self, key: _Key, winner: Neighbor, outcome: _Outcome) -> bool:
        if outcome.lost_with == INFINITE:
            return self._receives(key)
        is_edge = self._host.interfaces[key.interface].role is Role.EDGE
        has_members = key.interface in self._membership.interfaces_in(key.group)
        if is_edge and not (has_members or self._sending(key)):  # a stale entry needs no member
            return False
        ours = self._route_metric(key.tree, outcome.lost_with.is_rpt)
        return not self._beats(key, ours, _rank(outcome.metric, winner.hello.address))

    def _runs_on(self, interface: str, group: Address) -> bool:
        if not group.is_multicast:  # PIM cannot name a broadcast, which only lsrd routers forward
            return False
        if lan := self._neighbors.pim_lans.get((interface, group.version)):
            return bool(lan.neighbors)
        return group.version == 4 and self._neighbors.runs_asserts(interface)

    def _metric(self, key: _Key) -> AssertMetric:
        """Return this router's metric, which is INFINITE unless it sends the tree onto the link."""
        interface, tree = key
        sending = self._sending(key)
        if not sending or (isinstance(tree, Flow) and self._skips(interface, tree)):
            return INFINITE
        is_core = self._host.interfaces[interface].role is Role.CORE
        return self._route_metric(tree, is_core and not any(entry.source for entry in sending))

    def _sending(self, key: _Key) -> list[Entry]:
        """Return the entries that have a plain branch for the tree on the link."""
        return [
            entry
            for entry in self._entries(key.tree)
            if any(b.interface == key.interface and not (b.labels or b.mac) for b in entry.branches)
        ]

    def _skips(self, interface: str, flow: Flow) -> bool:
        """Tell whether the data plane keeps this source off a shared tree's branch to a link."""
        is_its_edge = interface in self._host.edges_toward(flow.source)
        return is_its_edge or self._filters.blocks(interface, flow)

    def _route_metric(self, tree: Tree, is_rpt: bool) -> AssertMetric:
        root = tree.source if isinstance(tree, Flow) and not is_rpt else self.root_of(tree.group)
        hops = self._host.routes.lookup(root) if root else ()
        if root == self._host.router_id or (hops and not any(hop.gateway for hop in hops)):
            return AssertMetric(is_rpt, 0, 0)
        cost = self._host.routes.metric(root) if root else None
        return AssertMetric(
            is_rpt, self._settings.assert_preference, INFINITE.cost if cost is None else cost
        )

    def _receives(self, key: _Key) -> bool:
        """Tell whether this router may get the tree from the link, and so must join the winner."""
        interface, tree = key
        if isinstance(tree, Flow) and interface in self._host.edges_toward(tree.source):
            return True
        ways_in = (way for entry in self._entries(tree) for way in entry.accepts or ())
        return any(way.interface == interface for way in ways_in)

    def _entries(self, tree: Tree) -> Iterator[Entry]:
        """Yield the entries that may forward a tree's packets."""
        sources = (None, tree.source) if isinstance(tree, Flow) else (None,)
        yield from (e for e in self._host.table.entries_of(tree.group) if e.source in sources)
        if isinstance(tree, Flow) and not self._membership.needs_source(tree.group):
            yield from self.aggregates_of(tree)

    def _address(self, key: _Key) -> Address:
        return own_address(self._host, self._host.interfaces[key.interface], key.group.version)


def _rank(metric: AssertMetric, address: Address) -> tuple[AssertMetric, int]:
    """Return a sort key with the better router first. The higher address breaks a tie."""
    return metric, -int(address)
