"""One (S, G) at one router."""

from collections.abc import Callable

from lsrd.modes import (
    Branch,
    Entry,
    Flow,
    InBranch,
    Label,
    Neighbor,
    Periodic,
    Services,
    SoftState,
    Space,
    TreeId,
)
from lsrd_pull.messages import Pull
from lsrd_pull.settings import PullSettings

NAME = "pull"


class Tree:
    """`ended` is called when nobody wants it any more."""

    def __init__(
        self, services: Services, settings: PullSettings, flow: Flow, ended: Callable[[], object]
    ) -> None:
        self.children: dict[Neighbor, int] = {}
        """Each with the label that it asked for."""
        self.parent: Neighbor | None = None
        self.label = 0
        """The one that the parent is asked for."""
        self._services = services
        self._host = host = services.host
        self._settings = settings
        self._flow = flow
        self._ended = ended
        self._installed: TreeId | None = None
        self._leases: SoftState[Neighbor] = SoftState(host.clock, self.drop)
        self._refresh = Periodic(host.clock, host.random, lambda: settings.interval, self._pull)

    def on_pull(self, child: Neighbor, pull: Pull) -> None:
        if pull.lifetime:
            self.children[child] = pull.label
            self._leases.hold(child, pull.lifetime)
            self.update()
        else:
            self.drop(child)

    def drop(self, child: Neighbor) -> None:
        self.children.pop(child, None)
        self._leases.drop(child)
        self.update()

    def update(self) -> None:
        """Derive the parent and the entry from the state. Nothing else writes the table."""
        neighbors, (source, group) = self._services.neighbors, self._flow
        is_ours = self._services.mode_of(group) == NAME
        home = self._host.edges_toward(source)
        lans = self._services.membership.interfaces_requesting(self._flow)
        branches = (
            *(Branch(lan) for lan in lans if lan in neighbors.lans and lan not in home),
            *(Branch(each.interface, each.mac, (label,)) for each, label in self.children.items()),
        )
        is_wanted = is_ours and bool(branches)
        self._follow(neighbors.upstream(source) if is_wanted and not home else None)
        if is_wanted and home and self._host.passes(home[0], group):
            self._install(self._flow, InBranch(home[0]), branches)
        elif self.parent:
            label = Label(Space.UNICAST, self.label)
            self._install(label, neighbors.in_branch(self.parent), branches)
        else:
            self._uninstall()
        if not is_wanted:
            self._leases.clear()
            self._ended()

    def _follow(self, parent: Neighbor | None) -> None:
        if parent is self.parent:
            return
        labels, owner = self._services.labels, (NAME, self._flow)
        self._pull(leaving=True)
        self._refresh.stop()
        labels.free(owner, rest=self._settings.lifetime)
        # From a random place, since a parent may still send under a label of our last run.
        label = parent and labels.take(owner, start=self._host.random.getrandbits(20))
        self.parent, self.label = (parent, label) if label else (None, 0)
        if self.parent:
            self._pull()
            self._refresh.start()

    def _pull(self, leaving: bool = False) -> None:
        host, parent, (source, group) = self._host, self.parent, self._flow
        if parent and parent.interface in host.interfaces:
            lifetime = 0.0 if leaving else self._settings.lifetime
            pull = Pull(host.router_id, parent.id, NAME, group, source, self.label, lifetime)
            host.send(parent.interface, pull, parent.mac)

    def _install(self, key: TreeId, way_in: InBranch, branches: tuple[Branch, ...]) -> None:
        if key != self._installed:
            self._uninstall()
        source, group = self._flow
        self._host.table.put(
            Entry(key, (way_in,), branches, owner=NAME, source=source, group=group)
        )
        self._installed = key

    def _uninstall(self) -> None:
        if self._installed:
            self._host.table.remove(self._installed)
        self._installed = None
