"""Joins the red and blue trees of the protected streams that this router's members want.

When the topology changes, so do the paths. The old trees stay until the new ones are confirmed and
carry data, and the data plane merges them all meanwhile. Where link state shows no way to the
source, the members get the stream from an ordinary PIM tree instead.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from ipaddress import IPv4Address
from itertools import islice

from lsrd.clock import Timer
from lsrd.core.backlog import Backlog
from lsrd.core.by_group import ByGroup
from lsrd.core.protocol import Row
from lsrd.core.quota import lan_client
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Colour, Flow, Protection, TreeId
from lsrd.modes.ssm.coloured_tree import ColouredTree, ColouredTrees
from lsrd.modes.ssm.messages import TreeKey
from lsrd.modes.ssm.plan import ProtectionPlan, make_plan
from lsrd.modes.ssm.settings import protection_of
from lsrd.services.linkstate.database import Topology
from lsrd.services.pim.messages import TreeName
from lsrd.trees.joins.table import JoinTreeTable

MAX_TREES = 8
"""The most coloured trees that a router joins for one stream, old and new together."""
_CHECK_INTERVAL = 1.0
"""Seconds. An old tree outlives the confirmation of its successors by at least this."""
_CHECK_RATE = 1000
"""The most streams that are checked in a second. With more, each is checked less often."""
_CHECKS_PER_TURN = 20
_CHECKS_BEFORE_FALLBACK = 2


class _Traffic:
    """Tells from the counters which of a stream's trees have carried data between two samples."""

    def __init__(self) -> None:
        self.carrying: set[ColouredTree] = set()
        self.is_ordinary_carrying = False
        self.missed: dict[ColouredTree, int] = {}
        """For each tree that should carry data, the packets that others have brought instead."""
        self._packets: dict[ColouredTree, int] = {}
        self._ordinary_packets = 0

    def sample(
        self, trees: Iterable[ColouredTree], expected: Iterable[ColouredTree], ordinary_packets: int
    ) -> None:
        """Read the counters of `trees`. Those in `expected` should carry data by now."""
        before, self._packets = self._packets, {tree: tree.packets for tree in trees}
        brought = {tree: packets - before.get(tree, 0) for tree, packets in self._packets.items()}
        self.carrying = {tree for tree, packets in brought.items() if packets > 0}
        silent = (tree for tree in expected if tree not in self.carrying)
        self.missed = {tree: self.missed.get(tree, 0) + max(brought.values()) for tree in silent}
        self.is_ordinary_carrying = ordinary_packets > self._ordinary_packets
        self._ordinary_packets = ordinary_packets


class ProtectedStream:
    """One (S, G) in a protected range, at a router that has members."""

    def __init__(self, table: "ProtectedStreams", flow: Flow, protection: Protection) -> None:
        self.flow, self.protection = flow, protection
        self.plan = ProtectionPlan(())
        self.trees: dict[TreeKey, ColouredTree] = {}
        """The trees that this router has joined, oldest first."""
        self.uses_coloured_trees = False
        """Whether the members get the stream from those trees, and not from the ordinary one."""
        self.is_probing = False
        """Whether the ordinary tree is joined too, to see if it works while those do not."""
        self.members: list[str | None] = []
        self._table = table
        self._traffic = _Traffic()
        self._was_complete = False
        """Whether every tree of the present plan had reached its root by the latest check."""
        self._fruitless_checks = 0
        """For how many checks in a row the coloured trees have looked broken, and not just idle."""
        self._reported: Row = {}

    @property
    def is_confirmed(self) -> bool:
        """Whether some tree of the plan has reached its root."""
        return any(tree.is_confirmed for tree in self._planned())

    def update(self) -> None:
        """Join the trees of the present plan, and give every tree the members' branches."""
        table, before = self._table, self.plan
        self.plan = table.plan_for(self.flow.source, self.protection, self._root())
        if self.plan.keys != before.keys:
            self._was_complete = False
        client = lan_client(self.members[0]) if self.members[0] else None
        for key in self.plan.keys:
            if key not in self.trees and (tree := table.trees.open(self.flow, key, client)):
                self.trees[key] = tree
        self._leave(self._surplus())
        if self.is_confirmed:
            self.uses_coloured_trees, self.is_probing = True, False
        lans = self._lans() if self.uses_coloured_trees else ()
        for tree in self.trees.values():
            if tree.lans != lans:
                tree.lans = lans
                tree.update()
        table.ordinary.update_tree(TreeName(*self.flow))

    def close(self) -> None:
        self._leave(self.trees)

    def check(self) -> None:
        """See which trees carry data. Leave those that are replaced, or fall back if none works."""
        table, planned = self._table, self._planned()
        ordinary = table.services.host.table.counters(table.ordinary_id(self.flow))
        expected = planned if self._was_complete else ()
        self._traffic.sample(self.trees.values(), expected, ordinary.packets)
        is_idle = not self._traffic.carrying
        if self._was_complete and (is_idle or self._traffic.carrying.issuperset(planned)):
            self._leave(self._obsolete())
        confirmed = [tree for tree in planned if tree.is_confirmed]
        self._was_complete = len(confirmed) == len(self.plan.keys) > 0
        self._consider_ordinary_tree()
        if not self._was_complete:
            self.update()  # there may now be room for a tree, or a need for the ordinary one
        self._report()

    def row(self) -> Row:
        """Return the stream's row of `lsrd show protection`."""
        row = {"source": str(self.flow.source), "group": str(self.flow.group), **self._status()}
        row["carrying"] = [str(colour) for colour in self._carrying_colours()]
        row["old_trees"] = len(self._obsolete())
        paths = {key.colour: [str(hop.router) for hop in key.path] for key in self.plan.keys}
        return row | {str(colour): paths.get(colour, []) for colour in Colour}

    def latest_check(self) -> Row | None:
        """Return what the latest check found, without asking the data plane."""
        carrying = self._carrying_colours()
        about = {"source": self.flow.source, "group": self.flow.group, "carrying": carrying}
        return about | self._reported if self._reported else None

    def _lans(self) -> tuple[str, ...]:
        """Return the edge interfaces that get a copy from the coloured trees.

        A router that is cut off makes itself the DR of its LANs. If it is cut off in only one
        direction, its old trees still carry data, which the real DR delivers too.
        """
        lans = tuple(filter(None, self.members))
        if self.plan.keys:
            return lans
        served = {lan for tree in self.trees.values() for lan in tree.lans or ()}
        rivals_on = self._table.services.neighbors.on_link
        return tuple(lan for lan in lans if lan in served or not rivals_on(lan))

    def _consider_ordinary_tree(self) -> None:
        """Give the members the ordinary tree if the coloured ones have failed or are needless.

        If no tree at all carries data, the source may be idle, and a confirmed tree is kept.
        """
        traffic = self._traffic
        has_worked = any(tree.is_confirmed for tree in self.trees.values())
        looks_broken = not traffic.carrying and (traffic.is_ordinary_carrying or not has_worked)
        self._fruitless_checks = self._fruitless_checks + 1 if looks_broken else 0
        has_failed = self._fruitless_checks >= _CHECKS_BEFORE_FALLBACK and not self.is_confirmed
        # A route alone does not show that the source is local: it may be a default route.
        if has_failed or (self.plan.is_local and traffic.is_ordinary_carrying):
            self.uses_coloured_trees = False
            self._leave(self._obsolete())
        self.is_probing = not self.is_confirmed

    def _carrying_colours(self) -> list[Colour]:
        return [tree.key.colour for tree in self._planned() if tree in self._traffic.carrying]

    def _status(self) -> Row:
        planned, problem = self._planned(), self.plan.problem
        for tree in planned:
            if not tree.is_confirmed:
                problem = problem or f"the {tree.key.colour} tree has not reached the root"
            elif self._traffic.missed.get(tree, 0) > 1:  # one packet may still be on its way
                problem = problem or f"the {tree.key.colour} tree carries no data"
        if len(planned) < len(self.plan.keys):
            problem = "there is no room for its trees; raise ssm.max-coloured-trees"
        selected = self._table.services.host.table.plane.tree_in_use(self.flow)
        in_use = (tree.key.colour for tree in self.trees.values() if tree.id == selected)
        return {
            "protection": str(self.protection),
            "protected": problem is None,
            "in_use": str(next(in_use, "")) or None if self.uses_coloured_trees else "ordinary",
            "problem": problem,
        }

    def _report(self) -> None:
        """Publish an event when the stream gains or loses its protection, or changes its tree."""
        before, now = self._reported, self._status()
        if self.protection is Protection.HITLESS and self.uses_coloured_trees:
            now["in_use"] = None  # it changes with every packet if the paths are equally long
        self._reported, host = now, self._table.services.host
        about = {"source": self.flow.source, "group": self.flow.group}
        if now["problem"] and now["problem"] != before.get("problem"):
            text = f"{self.flow} is not fully protected: {now['problem']}"
            host.warn("protection", text, state="unprotected", reason=now["problem"], **about)
        elif now["protected"] and not before.get("protected"):
            host.report("protection", f"{self.flow} is protected", state="protected", **about)
        if before.get("in_use") and now["in_use"] not in (None, before["in_use"]):
            text = f"{self.flow} now comes by the {now['in_use']} tree"
            host.report("protection", text, state="switched", in_use=now["in_use"], **about)

    def _root(self) -> IPv4Address | None:
        """Return the root of the oldest tree."""
        return next((key.path[-1].router for key in self.trees), None)

    def _planned(self) -> list[ColouredTree]:
        return [self.trees[key] for key in self.plan.keys if key in self.trees]

    def _obsolete(self) -> list[TreeKey]:
        return [key for key in self.trees if key not in self.plan.keys]

    def _surplus(self) -> list[TreeKey]:
        """Return the old trees that cannot wait for their successors."""
        obsolete = self._obsolete()
        if self.protection is Protection.HITLESS and self.plan.keys:
            root = self.plan.keys[0].path[-1].router
            if foreign := [key for key in obsolete if key.path[-1].router != root]:
                return foreign  # another root gives the same packets other numbers
        obsolete.sort(key=lambda key: self.trees[key] in self._traffic.carrying)
        return obsolete[: max(0, len(self.trees) - MAX_TREES)]

    def _leave(self, keys: Iterable[TreeKey]) -> None:
        for key in list(keys):
            tree = self.trees.pop(key)
            tree.lans = None
            tree.update()


class ProtectedStreams:
    """This router's protected streams. `members_of` lists a stream's edge interfaces."""

    def __init__(
        self,
        trees: ColouredTrees,
        ordinary: JoinTreeTable,
        members_of: Callable[[Flow], Iterable[str | None]],
    ) -> None:
        self.trees, self.ordinary, self.services = trees, ordinary, trees.services
        self._members_of = members_of
        self._streams: ByGroup[Flow, ProtectedStream] = ByGroup()
        self._checks: OrderedDict[Flow, float] = OrderedDict()
        """When each stream is due for its next check, in the order in which they will get it."""
        self._check_timer = Timer(self.services.host.clock, self._check_some)
        self._to_update = Backlog(self.services.host.clock, self.update)
        self._topology: Topology | None = None
        self._plan: Callable[[Address, Protection, IPv4Address | None], ProtectionPlan]
        """Makes a plan for `_topology`, and remembers the latest ones."""
        self.services.link_state.subscribe(self.update_all)

    def get(self, flow: Flow) -> ProtectedStream | None:
        return self._streams.get(flow)

    def update_all(self, requested: Iterable[Flow] = ()) -> None:
        self._to_update.add([*self._checks, *requested])

    def update_group(self, group: Address, requested: Iterable[Flow]) -> None:
        for flow in dict.fromkeys([*self._streams.of(group), *requested]):
            self.update(flow)

    def update(self, flow: Flow) -> None:
        """Open, update or close a stream, after a change to its members, range or topology."""
        stream = self._streams.get(flow)
        protection = protection_of(self.services.groups.match(flow.group))
        members = list(self._members_of(flow)) if protection else []
        if stream and not (members and stream.protection is protection):
            del self._streams[flow]
            del self._checks[flow]
            stream.close()
            self.ordinary.update_tree(TreeName(*flow))
            stream = None
        if protection and members and (stream := stream or self._open(flow, protection, members)):
            stream.members = members
            stream.update()

    def plan_for(
        self, source: Address, protection: Protection, root: IPv4Address | None
    ) -> ProtectionPlan:
        """Return the trees toward a source. `root` is the root that the stream has so far."""
        if (topology := self.services.link_state.topology) is not self._topology:
            plan = partial(make_plan, topology, self.services.host.router_id)
            self._topology, self._plan = topology, lru_cache(self.trees.settings.max_trees)(plan)
        return self._plan(source, protection, root if protection is Protection.HITLESS else None)

    def ordinary_id(self, flow: Flow) -> TreeId:
        """Return the key of the forwarding entry of a stream's ordinary tree."""
        tree = self.ordinary.get(TreeName(*flow))
        return tree.upstream.arrival if tree and tree.upstream else flow

    def rows(self) -> Iterator[Row]:
        return (stream.row() for stream in filter(None, map(self.get, list(self._checks))))

    def latest_checks(self) -> Iterator[Row]:
        return filter(None, (self._streams[flow].latest_check() for flow in self._checks))

    def _open(
        self, flow: Flow, protection: Protection, members: list[str | None]
    ) -> ProtectedStream | None:
        if len(self._checks) >= self.trees.settings.max_trees:
            self.services.host.refuse(Drop.TABLE_FULL, f"no room for {flow}; raise ssm.max-trees")
            return None
        entry = self.services.host.table.get(self.ordinary_id(flow))
        stream = self._streams[flow] = ProtectedStream(self, flow, protection)
        # A running stream stays on its ordinary tree until a coloured one is there. A new one waits
        # for those if link state may yet show a way, since a change of tree can double packets.
        has_plan = self.plan_for(flow.source, protection, None).keys
        is_local = self.services.host.edges_toward(flow.source)
        is_running = entry and any(branch.interface in members for branch in entry.branches)
        may_come = has_plan or not (is_local or self.services.link_state.is_settled)
        stream.uses_coloured_trees = bool(may_come and not is_running)
        self._schedule_check(flow)
        return stream

    def _schedule_check(self, flow: Flow) -> None:
        self._checks[flow] = self.services.host.clock.time() + _CHECK_INTERVAL
        self._checks.move_to_end(flow)
        if len(self._checks) == 1:
            self._check_timer.start(_CHECK_INTERVAL)

    def _check_some(self) -> None:
        """Check a few streams, so that a busy router still reads the answers to its Joins."""
        now = self.services.host.clock.time()
        first = islice(self._checks.items(), _CHECKS_PER_TURN)
        due = [flow for flow, time in first if time <= now + 1 / _CHECK_RATE]
        for flow in due:
            self._schedule_check(flow)
        if self._checks:
            wait = next(iter(self._checks.values())) - now
            self._check_timer.start(max(wait, len(due) / _CHECK_RATE))
        for stream in filter(None, map(self.get, due)):
            stream.check()
