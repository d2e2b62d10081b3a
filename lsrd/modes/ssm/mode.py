"""Implements mode `ssm`: PIM source-specific multicast, with a label on each Join.

The mode works out which (S, G) are wanted at this router, from hosts' membership reports and from
static joins, and supplies the entry at the source's edge router. `lsrd.trees.joins` builds the
ordinary trees. In a range with `protection`, members get a stream from a red and a blue tree.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import ClassVar

from lsrd.core.host import Interface
from lsrd.core.message import Message
from lsrd.core.protocol import Metric, Row
from lsrd.core.scopes import in_every_scope
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Entry, Flow, InBranch, Label, Mac, Protection, Role
from lsrd.forwarding.plane import Report
from lsrd.modes.ssm import reports
from lsrd.modes.ssm.coloured_tree import ColouredTrees
from lsrd.modes.ssm.messages import ProtectedMessage
from lsrd.modes.ssm.protected_stream import ProtectedStreams
from lsrd.modes.ssm.settings import NAME, SsmRange, SsmSettings, protection_of
from lsrd.services.pim.messages import TreeName
from lsrd.trees.mode import QUIET_JOIN_TIMERS, Feed, Mode, Services
from lsrd.trees.sinks import Sinks


class SsmMode(Mode):
    """Owns the join trees that are rooted at their source's edge router."""

    name = NAME
    settings_type = SsmSettings
    range_type = SsmRange
    variants: ClassVar = {str(kind): {"protection": str(kind)} for kind in Protection}
    is_source_specific = True
    default_groups = "232.0.0.0/8", *in_every_scope("ff3x::/32")  # RFC 4607, section 1
    sends_pim_joins = True
    frr_kernel_feature = "multicast"
    quiet_timers = QUIET_JOIN_TIMERS

    def __init__(self, services: Services, settings: SsmSettings) -> None:
        super().__init__(services, settings)
        self.settings = settings
        self._static: dict[TreeName, list[str | None]] = {}
        self._trees = services.joins.table_for(self)
        self._sinks = Sinks(services.host, settings, services.labels, self.name)
        self._coloured = ColouredTrees(services, settings, self._update_root, self._on_confirmed)
        self._protected = ProtectedStreams(self._coloured, self._trees, self._members_of)
        services.membership.subscribe(self._on_members)
        services.neighbors.subscribe_to_lans(self._update_protected)

    def serves(self, tree: TreeName) -> bool:
        return not tree.shared and self._has_group(tree.group)

    def root_entry(self, tree: TreeName) -> Entry | None:
        host = self.services.host
        if (edges := host.edges_toward(tree.root)) and host.passes(edges[0], tree.group):
            flow, accepts = Flow(tree.root, tree.group), (InBranch(edges[0]),)
            branches = self._coloured.root_branches(flow)
            return Entry(flow, accepts, branches, owner=NAME, source=tree.root, group=tree.group)
        return None

    def members(self, tree: TreeName) -> Iterator[str | None]:
        """Yield the members of a stream's ordinary tree.

        That tree also writes the source's entry, so a coloured tree's root counts as a member.
        """
        flow = Flow(tree.root, tree.group)
        stream = self._protected.get(flow)
        uses_coloured_trees = (
            stream.uses_coloured_trees if stream else self._is_protected(tree.group)
        )
        if not uses_coloured_trees:
            yield from self._members_of(flow)
        elif stream and stream.is_probing:
            yield None
        if self._coloured.root_branches(flow) and self.root_entry(tree):
            yield None

    def local_trees(self) -> Iterator[TreeName]:
        yield from self._static
        for group in self.services.groups_of(self.name):
            yield from self._requested(group)

    def wants_labels(self, tree: TreeName) -> bool:
        return True

    def on_tree_changed(self, tree: TreeName) -> None: ...

    def adopts(self, entry: Entry) -> bool:
        if entry.protection and entry.source and entry.group:
            flow = Flow(entry.source, entry.group)
            self._coloured.stale_entries.setdefault(flow, []).append(entry)
            return True
        if entry.source and entry.group and entry.branches:  # a sink entry has no branches
            self._trees.stale_entries[TreeName(entry.source, entry.group)] = entry
            return True
        return False

    def on_relearnt(self) -> None:
        self._coloured.stale_entries.clear()
        self._trees.on_relearnt()

    def start(self) -> None:
        self._static = {}
        policy = self.services.membership.policy
        for join in self.settings.joins:
            tree = TreeName(join.source, join.group)
            refusal = policy.join_refusal(join.interface or "", join.group)
            if refusal and refusal.is_denial:
                policy.count(refusal)
                self._warn(f"{tree} is not joined, since `{refusal}` forbids it")
            elif self.serves(tree):
                self._static.setdefault(tree, []).append(join.interface)
            else:
                self._warn(f"{tree} is not joined, since `groups` gives {join.group} another mode")
        self._update_protected()
        self._trees.start()

    def stop(self) -> None:
        self._coloured.stop()

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return {
            "protection": self._protected.rows,
            "lsg": lambda: reports.lsg_rows(self._coloured),
            "lib": lambda: reports.lib_rows(self._coloured),
        }

    def metrics(self) -> list[Metric]:
        return reports.protection_metrics(self._protected.latest_checks)

    def feed_of(self, flow: Flow) -> Feed:
        stream = self._protected.get(flow)
        coloured = tuple(reports.coloured_feeds(self._coloured.of(flow), stream))
        ordinary = self._trees.get(TreeName(*flow))
        is_ordinary = not stream.uses_coloured_trees if stream else ordinary is not None
        return Feed(
            coloured=coloured,
            is_only_coloured=bool(coloured) and not is_ordinary,
            protection=stream.row() if stream else None,
        )

    def on_reload(self) -> None:
        self._sinks.clear()  # their groups may now have another mode
        self.start()
        self._coloured.on_reload()

    def on_interface_up(self, interface: Interface) -> None:
        named = (join.interface for join in self.settings.joins)
        if interface.role is Role.CORE and interface.name in named:
            self._warn(f"{interface.name} gets no stream, since it is not an edge interface")

    def on_message(self, interface: Interface, mac: Mac, message: Message) -> None:
        if isinstance(message, ProtectedMessage):
            sender = self.services.neighbors.sender(interface.name, mac)
            assert sender, "the router accepts these messages only from neighbours"
            self._coloured.on_message(sender, message)
        else:
            self.services.joins.on_message(interface, mac, message)

    def on_report(self, report: Report) -> None:
        if report.reason is Drop.NO_ENTRY and not self._sink(report):
            return
        if isinstance(report.id, Label) and self._coloured.owns(report.id):
            return
        if report.flow and self._has_group(report.flow.group):
            if self.services.link_state.is_active:  # or else no router uses protection
                self._coloured.on_unwanted_data(report)
            self._trees.on_unwanted_data(TreeName(*report.flow), report)

    def _sink(self, report: Report) -> bool:
        """Discard a stream without a tree. A local one first waits briefly for Joins in flight."""
        assert report.flow, "the router chose this mode by the flow's group"
        from_host = self.services.host.interfaces[report.interface].role is Role.EDGE
        wait = self.settings.join_wait if from_host else 0.0
        return self._sinks.add(report.id, report.flow, wait, report.interface)

    def _members_of(self, flow: Flow) -> Iterator[str | None]:
        """Yield the edge interfaces that want a stream, and None for a join without one."""
        services = self.services
        requested = services.membership.interfaces_requesting(flow)
        for lan in dict.fromkeys([*requested, *self._static.get(TreeName(*flow), ())]):
            if lan is None or (
                lan in services.neighbors.lans
                and lan not in services.host.edges_toward(flow.source)
                and not services.membership.policy.join_refusal(lan, flow.group)
            ):
                yield lan

    def _is_protected(self, group: Address) -> bool:
        return protection_of(self.services.groups.match(group)) is not None

    def _update_protected(self) -> None:
        is_in_use = any(map(protection_of, self.services.ranges))
        requested = self.local_trees() if is_in_use else ()
        self._protected.update_all(Flow(tree.root, tree.group) for tree in requested)

    def _update_root(self, flow: Flow) -> bool:
        """Write the entry of a stream's source, and tell whether this router now forwards by it."""
        self._trees.update_tree(TreeName(*flow))
        entry = self.services.host.table.get(flow)
        return bool(entry and entry.branches and self.root_entry(TreeName(*flow)))

    def _on_confirmed(self, flow: Flow) -> None:
        self._protected.update(flow)

    def _has_group(self, group: Address) -> bool:
        return self.services.mode_of(group) == self.name

    def _requested(self, group: Address) -> list[TreeName]:
        sources = self.services.membership.sources(group) if self._has_group(group) else ()
        return [TreeName(source, group) for source in sources]

    def _on_members(self, group: Address) -> None:
        requested = self._requested(group)
        self._protected.update_group(group, (Flow(tree.root, group) for tree in requested))
        self._trees.update_group(group, requested)

    def _warn(self, text: str) -> None:
        self.services.host.warn("ssm", f"ssm.joins: {text}")
