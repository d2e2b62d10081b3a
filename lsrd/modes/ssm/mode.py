"""Implements mode `ssm`: PIM source-specific multicast, with a label on each Join.

The mode works out which (S, G) are wanted at this router, from hosts' membership reports and from
static joins, and supplies the entry at the source's edge router. `lsrd.trees.joins` builds the
trees.
"""

from collections.abc import Iterator

from lsrd.core.host import Interface
from lsrd.core.message import Message
from lsrd.core.scopes import in_every_scope
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Entry, Flow, InBranch, Mac, Role
from lsrd.forwarding.plane import Report
from lsrd.modes.ssm.settings import SsmSettings
from lsrd.services.pim.messages import TreeName
from lsrd.trees.mode import QUIET_JOIN_TIMERS, Mode, Services
from lsrd.trees.sinks import Sinks


class SsmMode(Mode):
    """Owns the join trees that are rooted at their source's edge router."""

    name = "ssm"
    settings_type = SsmSettings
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
        services.membership.subscribe(self._on_members)

    def serves(self, tree: TreeName) -> bool:
        return not tree.shared and self._has_group(tree.group)

    def root_entry(self, tree: TreeName) -> Entry | None:
        host = self.services.host
        if (edges := host.edges_toward(tree.root)) and host.passes(edges[0], tree.group):
            accepts = (InBranch(edges[0]),)
            return Entry(tree.plain, accepts, owner=self.name, source=tree.root, group=tree.group)
        return None

    def members(self, tree: TreeName) -> Iterator[str | None]:
        services = self.services
        requested = services.membership.interfaces_requesting(Flow(tree.root, tree.group))
        for lan in dict.fromkeys([*requested, *self._static.get(tree, ())]):
            if lan is None or (
                lan in services.neighbors.lans
                and lan not in services.host.edges_toward(tree.root)
                and not services.membership.policy.join_refusal(lan, tree.group)
            ):
                yield lan

    def local_trees(self) -> Iterator[TreeName]:
        yield from self._static
        for group in self.services.groups_of(self.name):
            yield from self._requested(group)

    def wants_labels(self, tree: TreeName) -> bool:
        return True

    def on_tree_changed(self, tree: TreeName) -> None: ...

    def adopts(self, entry: Entry) -> bool:
        if entry.source and entry.group and entry.branches:  # a sink entry has no branches
            self._trees.stale_entries[TreeName(entry.source, entry.group)] = entry
            return True
        return False

    def on_relearnt(self) -> None:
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
        self._trees.start()

    def on_reload(self) -> None:
        self._sinks.clear()  # their groups may now have another mode
        self.start()

    def on_interface_up(self, interface: Interface) -> None:
        named = (join.interface for join in self.settings.joins)
        if interface.role is Role.CORE and interface.name in named:
            self._warn(f"{interface.name} gets no stream, since it is not an edge interface")

    def on_message(self, interface: Interface, mac: Mac, message: Message) -> None:
        self.services.joins.on_message(interface, mac, message)

    def on_report(self, report: Report) -> None:
        if report.reason is Drop.NO_ENTRY and not self._sink(report):
            return
        if report.flow and self._has_group(report.flow.group):
            self._trees.on_unwanted_data(TreeName(*report.flow), report)

    def _sink(self, report: Report) -> bool:
        """Discard a stream without a tree. A local one first waits briefly for Joins in flight."""
        assert report.flow, "the router chose this mode by the flow's group"
        from_host = self.services.host.interfaces[report.interface].role is Role.EDGE
        wait = self.settings.join_wait if from_host else 0.0
        return self._sinks.add(report.id, report.flow, wait, report.interface)

    def _has_group(self, group: Address) -> bool:
        return self.services.mode_of(group) == self.name

    def _requested(self, group: Address) -> list[TreeName]:
        sources = self.services.membership.sources(group) if self._has_group(group) else ()
        return [TreeName(source, group) for source in sources]

    def _on_members(self, group: Address) -> None:
        self._trees.update_group(group, self._requested(group))

    def _warn(self, text: str) -> None:
        self.services.host.warn("ssm", f"ssm.joins: {text}")
