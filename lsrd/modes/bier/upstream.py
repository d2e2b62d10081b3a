"""Sends an egress router's Joins and Prunes to the ingress routers, inside BIER.

An (S, G) goes to the routers that have the source behind an edge, or to all if none is known to.
A (*, G) goes to all, so that any of them can send a new stream's first packet at once.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from ipaddress import IPv4Address

from lsrd.clock import Retry, Timer
from lsrd.core.batch import Batch, split_to_fit
from lsrd.core.host import periodic
from lsrd.core.protocol import Row
from lsrd.forwarding import bier, ipv6
from lsrd.forwarding.entry import Address, AnySource, Flow
from lsrd.modes.bier.bift import Bifts
from lsrd.modes.bier.domain import Domain
from lsrd.modes.bier.messages import BierJoinPrune
from lsrd.modes.bier.settings import BierSettings
from lsrd.modes.bier.sources import Sources
from lsrd.services.pim.messages import Join, JoinPrune, TreeName
from lsrd.services.pim.outbox import TREE_SIZE
from lsrd.trees.mode import Services
from lsrd.trees.refresh import TableWalk, hold_time, refresh_interval

Tree = Flow | AnySource

EVERY_ROUTER = -1
"""The set of all routers, including those that are not known yet."""
_ANY_INGRESS = IPv4Address(0)
_CATCH_UP_ATTEMPTS = 4


class Upstream:
    """The trees that this router has joined.

    PIM acknowledges nothing, so each change is sent twice. A router that could not be sent to, or
    has restarted, gets all its Joins several times, as the routers on the way may not be ready.
    """

    def __init__(
        self,
        services: Services,
        settings: BierSettings,
        domain: Domain,
        bifts: Bifts,
        sources: Sources,
    ) -> None:
        self._host = host = services.host
        self._neighbors = services.neighbors
        self._settings = settings
        self._domain = domain
        self._bifts = bifts
        self._sources = sources
        self._joined: dict[Tree, None] = {}
        self._outbox: Batch[tuple[Tree, int], None] = Batch(host.clock, self._send)
        """Each tree with the routers that should be told of it, if they are its ingresses."""
        self._to_repeat: dict[Tree, None] = {}
        self._repetition = Timer(host.clock, self._repeat)
        self._missed = 0
        """The routers that were not reachable when a message was due to them."""
        self._catching_up, self._attempts = 0, 0
        self._catch_up = Retry(host.clock, self._attempt_to_catch_up)
        self._walk = TableWalk(host.clock, lambda: self._joined, self._refresh)
        self._refreshes = periodic(host, self._interval, self._walk.start)

    def __contains__(self, tree: Tree) -> bool:
        return tree in self._joined

    def __len__(self) -> int:
        return len(self._joined)

    def set_joined(self, tree: Tree, is_joined: bool) -> None:
        if is_joined == (tree in self._joined):
            return
        if is_joined:
            self._joined[tree] = None
        else:
            del self._joined[tree]
        if self._refreshes.running != bool(self._joined):
            self._refreshes.run_if(bool(self._joined))
        self._announce(tree)
        self._report(tree, is_joined)

    def rejoin(self, trees: Iterable[Tree]) -> None:
        """Send the Joins again of those trees that have one, as their ingresses have changed."""
        for tree in trees:
            if tree in self._joined:
                self._announce(tree)

    def note_missed(self, routers: int) -> None:
        self._missed |= routers

    def catch_up(self, routers: int = 0) -> None:
        """Send all Joins to these routers, and to those that missed some, once in reach."""
        self._missed |= routers
        reachable = self._bifts.reachable if self._domain.own_id else 0
        if not (due := self._missed & reachable):
            return
        self._missed &= ~due
        if self._joined:
            self._catching_up, self._attempts = self._catching_up | due, 0
            self._catch_up.start(self._settings.join_retry, self._settings.join_interval)

    def stop(self) -> None:
        for tree in list(self._joined):
            self.set_joined(tree, False)
        self._outbox.flush()

    def rows(self, row: Callable[[Tree, Collection[int], Collection[str]], Row]) -> Iterator[Row]:
        for tree in self._joined:
            named = [name for name, _ in self._ingresses(tree) if name != _ANY_INGRESS]
            yield row(tree, list(map(self._domain.id_of, named)), list(map(str, named)))

    def _interval(self) -> float:
        return refresh_interval(self._settings, self._walk.effective_size(len(self._joined)))

    def _report(self, tree: Tree, is_joined: bool) -> None:
        """Publish an event for each ingress, with the fields that other modes give theirs."""
        about = {"source": tree.source if isinstance(tree, Flow) else None, "group": tree.group}
        for name, _ in self._ingresses(tree):
            ingress = None if name == _ANY_INGRESS else name
            where = f"{tree} at {ingress or 'every ingress'}"
            way = about | {"neighbor": ingress, "interface": None}
            if is_joined:
                self._host.report("join", f"joining {where}", action="sent", **way, label=None)
            else:
                self._host.report("prune", f"pruning {where}", **way)

    def _announce(self, tree: Tree) -> None:
        self._outbox.put((tree, EVERY_ROUTER), None)
        self._to_repeat[tree] = None
        if not self._repetition.running:
            self._repetition.start(self._settings.join_retry)

    def _repeat(self) -> None:
        trees, self._to_repeat = self._to_repeat, {}
        for tree in trees:
            self._outbox.put((tree, EVERY_ROUTER), None)

    def _refresh(self, tree: Tree) -> None:
        if tree in self._joined:
            self._outbox.put((tree, EVERY_ROUTER), None)

    def _attempt_to_catch_up(self) -> None:
        for tree in self._joined:
            self._outbox.put((tree, self._catching_up), None)
        self._attempts += 1
        if self._attempts == _CATCH_UP_ATTEMPTS:
            self._catching_up = 0
            self._catch_up.stop()

    def _ingresses(self, tree: Tree) -> Collection[tuple[IPv4Address, int]]:
        """Return the upstream address and the bits of each message about a tree."""
        if isinstance(tree, Flow) and (known := self._sources.locate(tree.source).ingresses):
            return known
        return [(_ANY_INGRESS, EVERY_ROUTER)]

    def _send(self, items: Iterable[tuple[Tree, int]]) -> None:
        lists: dict[tuple[IPv4Address, int, int], list[Tree]] = defaultdict(list)
        for tree, among in items:
            for upstream, routers in self._ingresses(tree):
                if routers & among:
                    lists[upstream, routers & among, tree.group.version].append(tree)
        length = self._bifts.length
        for (upstream, routers, _), trees in lists.items():
            copies = list(self._bifts.copies(routers))
            self._missed |= routers & ~self._bifts.reachable if copies else routers
            for part in split_to_fit(trees, _size, ipv6.MIN_MTU - bier.overhead(length)):
                contents, own_id = self._join_prune(upstream, part), self._domain.own_id
                for branch, bits in copies:
                    message = BierJoinPrune(branch.labels[0], 255, length, own_id, bits, contents)
                    if branch.interface in self._host.interfaces:
                        self._host.send(branch.interface, message, branch.mac)

    def _join_prune(self, upstream: Address, trees: Collection[Tree]) -> JoinPrune:
        """Build a message. A (*, G) has no RP, so it names this router in that place."""
        us = self._host.router_id
        names = {
            a: TreeName(*a) if isinstance(a, Flow) else TreeName(us, a.group, True) for a in trees
        }
        return JoinPrune(
            address=us,
            upstream=upstream,
            hold_time=min(hold_time(self._interval(), self._neighbors.grace_time), 0xFFFE),
            joins=tuple(Join(name) for tree, name in names.items() if tree in self._joined),
            prunes=tuple(name for tree, name in names.items() if tree not in self._joined),
        )


def _size(tree: Tree) -> int:
    return TREE_SIZE[tree.group.version]
