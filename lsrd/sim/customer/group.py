"""Holds the trees of one group at a simulated customer's router, and passes each its events."""

from collections.abc import Iterator
from ipaddress import ip_network

from lsrd.core.scopes import in_every_scope
from lsrd.forwarding.entry import Address
from lsrd.sim.customer.interface import PimInterface
from lsrd.sim.customer.messages import Assert, JoinPrune, ListedSource, RegisterStop
from lsrd.sim.customer.tree import Context, Neighbor, SharedTree, SourceTree, Tree

_SSM_RANGES = [ip_network(each) for each in ["232.0.0.0/8", *in_every_scope("ff3x::/32")]]


class Group:
    """A group has a shared tree if there is an RP, and it is outside the SSM ranges (RFC 4607)."""

    def __init__(self, context: Context, address: Address) -> None:
        self._context = context
        self._address = address
        rps = [each for each in context.settings.rps if each.version == address.version]
        has_rp = rps and not any(address in each for each in _SSM_RANGES)
        self._shared = SharedTree(context, rps[0], address, self.update) if has_rp else None
        self._sources: dict[Address, SourceTree] = {}

    def trees(self) -> Iterator[Tree]:
        yield from filter(None, [self._shared, *self._sources.values()])

    def source(self, address: Address) -> SourceTree:
        if address not in self._sources:
            name = ListedSource(address, self._address)
            self._sources[address] = SourceTree(self._context, name, self._shared, self.update)
        return self._sources[address]

    def update(self) -> None:
        for interface in self._context.interfaces.values():
            for sources in interface.members.get(self._address, {}).values():
                for source in filter(None, sources):
                    self.source(source)
        for tree in self.trees():
            tree.update()
        self._sources = {each: tree for each, tree in self._sources.items() if not tree.is_idle}
        if self._shared:
            self._shared.prune_sources([s for s, t in self._sources.items() if t.prune_desired])

    def on_join_prune(self, interface: PimInterface, message: JoinPrune) -> None:
        joins = [each for each in message.joins if each.group == self._address]
        prunes = [each for each in message.prunes if each.group == self._address]
        if message.upstream == interface.address:
            self._obey(interface, joins, prunes, message.hold_time)
            self.update()
        else:
            self._overhear(Neighbor(interface, message.upstream), joins, prunes, message.hold_time)

    def on_assert(self, interface: PimInterface, sender: Address, message: Assert) -> None:
        """Give an Assert to (S, G), and to (*, G) only if (S, G) ignores it (section 4.6.2)."""
        tree = self.source(message.source) if int(message.source) else None
        is_taken = tree and tree.on_assert(interface, sender, message)
        if self._shared and message.metric.rpt and not is_taken:
            self._shared.on_assert(interface, sender, message)
        self.update()

    def on_register_stop(self, message: RegisterStop) -> None:
        for source, tree in self._sources.items():
            if int(message.source) in (0, int(source)):
                tree.on_register_stop()
        self.update()

    def _obey(
        self,
        interface: PimInterface,
        joins: list[ListedSource],
        prunes: list[ListedSource],
        hold_time: int,
    ) -> None:
        for each in joins:
            if not each.rpt:
                self.source(each.address).on_join(interface, hold_time)
            elif not each.wildcard:
                self.source(each.address).on_rpt_join(interface)
            elif self._shared and each == self._shared.name:
                self._shared.on_join(interface, hold_time)
                for tree in self._sources.values():  # the message repeats the Prunes that stand
                    if tree.name._replace(rpt=True) not in prunes:
                        tree.on_rpt_join(interface)
        for each in prunes:
            if not each.rpt:
                self.source(each.address).on_prune(interface)
            elif not each.wildcard:
                self.source(each.address).on_rpt_prune(interface, hold_time)
            elif self._shared:
                self._shared.on_prune(interface)

    def _overhear(
        self, to: Neighbor, joins: list[ListedSource], prunes: list[ListedSource], hold_time: int
    ) -> None:
        for tree in self.trees():
            if tree.name in joins:
                tree.see_join(to, hold_time)
            elif any(each.wildcard or each.address == tree.name.address for each in prunes):
                tree.see_prune(to)
        for each in prunes:
            if self._shared and not each.wildcard:
                self._shared.see_source_pruned(to, each)
