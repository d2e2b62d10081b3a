"""Holds an edge router's state for one ERM tree: its parent, its children and its entry.

The tree sends and refreshes a JOIN toward the root, and installs an entry that copies each packet
to local members and into an LSP to each child. All three ERM modes use it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from ipaddress import IPv4Address
from typing import ClassVar, Protocol

from lsrd.core.protocol import Row, lib_row
from lsrd.forwarding.entry import LIMITED_BROADCAST, Address, Branch, Entry, Tunnel
from lsrd.modes.erm.children import DownstreamPeers, Path, send_join_ack
from lsrd.modes.erm.messages import JoinResult, PeerAck, PeerJoin, PeerPrune, TreeMessage
from lsrd.services.pim.messages import TreeName
from lsrd.trees.joins.settings import JoinSettings
from lsrd.trees.local_label import LocalLabel
from lsrd.trees.mode import Services
from lsrd.trees.retransmit import Retransmitter, RetransmitterTable


class PeerTreeOwner(Protocol):
    """What a tree needs of its mode."""

    name: ClassVar[str]
    services: Services
    retransmitters: RetransmitterTable

    @property
    def settings(self) -> JoinSettings: ...

    def members(self, tree: TreeName) -> list[str]:
        """Return the LANs on which this router delivers the tree's packets."""

    def root_of(self, tree: TreeName) -> IPv4Address | None:
        """Return the router id of the tree's root, or None if it is not known here."""

    def install_root(self, tree: TreeName, lans: Sequence[Branch], peers: Sequence[Tunnel]) -> None:
        """Give these branches to the entry at the tree's root, which is this router."""

    def on_tree_changed(self, tree: TreeName) -> None: ...

    def on_join_timeout(self, tree: TreeName) -> None:
        """Report that no router answers the tree's JOIN."""


@dataclass(frozen=True, slots=True)
class PeerTreeContext:
    """What a tree is given: its mode, and a callback that removes the tree from its table."""

    owner: PeerTreeOwner
    closed: Callable[[TreeName], object]


class PeerTree:
    """One tree, whose parent is the next edge router on the route to the root.

    The path from the root never changes while a label is in use: a router that leaves its parent
    dismisses its children and takes a new label. So a label's packets have crossed only the routers
    of its path. A JOIN from any router in that path is refused, so no router gets a packet twice.
    """

    by_hops: ClassVar[bool] = True
    """Whether JOINs travel hop by hop to the next edge router, and not inside an LSP."""

    def __init__(self, context: PeerTreeContext, name: TreeName) -> None:
        self.name = name
        self.path: Path = ()
        """The edge routers from the root to this one. It is empty while off the tree."""
        self.children = DownstreamPeers(context.owner.services, self.update)
        self._context = context
        self._owner = owner = context.owner
        self._services = owner.services
        self._host = owner.services.host
        self._local_label: LocalLabel | None = None
        self._target: Address | None = None
        self._insists = False
        self._tracked: tuple[Address, ...] = ()
        self._retransmitter = Retransmitter(
            owner.retransmitters, self._send_join, self._on_join_timeout
        )

    @property
    def parent(self) -> IPv4Address | None:
        return self.path[-2] if len(self.path) > 1 else None

    @property
    def is_the_root(self) -> bool:
        return len(self.path) == 1

    def update(self) -> None:
        """Derive the entry, the JOIN and the answers to children from the tree's state."""
        owner, us = self._owner, self._host.router_id
        lans, is_the_root = owner.members(self.name), owner.root_of(self.name) == us
        if not (is_the_root or self._host.has_edges):
            self.close()
            return
        if is_the_root != self.is_the_root:
            self._leave()
            self.path = (us,) if is_the_root else ()
        if self.path and (
            accepted := self.children.decide(self.path, len(lans), self._stress_limit())
        ):
            self._on_children_accepted(accepted)
        if not (lans or self.children or (is_the_root and not self.name.shared)):
            self.close()
            return
        peers = self.children.tunnels()
        branches = self._host.limit_fan_out(self.name, list(map(Branch, lans)), peers)
        if is_the_root:
            owner.install_root(self.name, branches, peers)
        elif self.path and self._local_label:
            source, group = self.name.source, self.name.group
            entry = Entry(self._local_label.id, None, owner=owner.name, source=source, group=group)
            self._local_label.install(replace(entry, branches=branches, split_horizon=False), peers)
        if not is_the_root:
            self._ensure_join()
        owner.on_tree_changed(self.name)

    def close(self) -> None:
        self._leave()
        self.children.dismiss(waiting_too=True)
        self._context.closed(self.name)
        self._owner.on_tree_changed(self.name)

    def on_join(self, join: PeerJoin) -> None:
        if self.children.renew(join, self.path):
            return
        if join.renews or not (self.path or self._may_queue_join(join)):
            send_join_ack(self._services, join, JoinResult.OFF_TREE)
        else:
            self.children.add(join)
        self.update()

    def on_prune(self, prune: PeerPrune) -> None:
        self.children.on_prune(prune)
        self.update()

    def on_ack(self, ack: PeerAck) -> bool:
        """Handle a JOIN-ACK. Return False if its label is not in use, or has now been given up."""
        if not (self._local_label and self._local_label.label == ack.label):
            if ack.verdict is JoinResult.ACCEPTED and ack.origin == self.parent:
                # An old JOIN has come late, and has taken the place of the present one.
                self._retransmitter.send_now()
            return False
        us = self._host.router_id
        is_valid = ack.verdict is JoinResult.ACCEPTED and ack.path[-1:] == (ack.origin,)
        if is_valid and us not in ack.path and self.path in ((), (*ack.path, us)):
            self._retransmitter.on_ack()
            if not self.path:
                self.path = (*ack.path, us)
                self._track(*([self._tracked[0]] if self.by_hops else []), ack.origin)
                self._report("join", "joined", ack.origin, action="sent", label=ack.label)
                self.update()
            return True
        self._retransmitter.on_state_lost()
        self._retransmitter.on_nak()
        if self.path or ack.verdict is JoinResult.ACCEPTED:
            self._rejoin()
            return False
        self._on_join_refused(ack.verdict)
        return True

    def rows(self) -> Iterator[Row]:
        for interface, peer, label in self._branch_rows():
            yield {
                "source": self.name.source and str(self.name.source),
                "group": str(self.name.group),
                "out_interface": interface,
                "peer": peer and str(peer),
                "label": label,
                "upstream": self.parent and str(self.parent),
                "owner": self._owner.name,
            }

    def lib_rows(self, root_label: int | None) -> Iterator[Row]:
        arrival = None, self._local_label.label if self._local_label else root_label
        for interface, peer, label in self._branch_rows():
            yield lib_row(self._owner.name, self.name, arrival, (interface, label), peer)

    def _branch_rows(self) -> Iterator[tuple[str | None, IPv4Address | None, int | None]]:
        for lan in self._owner.members(self.name) if self.path else ():
            yield lan, None, None
        for child, join in self.children.accepted.items():
            yield self.children.interface_to(child), child, join.label

    def _ensure_join(self) -> None:
        """Start joining toward the root, unless a JOIN for that root is already running."""
        root = self._owner.root_of(self.name)
        if root != self._target:
            self._leave()
            if root:
                self._join(root)

    def _may_queue_join(self, join: PeerJoin) -> bool:
        """Tell whether a child's JOIN may wait until this router is on the tree."""
        return True

    def _stress_limit(self) -> int | None:
        return None

    def _on_children_accepted(self, accepted: list[IPv4Address]) -> None: ...

    def _on_join_refused(self, verdict: JoinResult) -> None:
        """Keep retransmitting the JOIN, since there is no other router to ask."""

    def _on_join_timeout(self) -> None:
        """Keep a silent parent for the hold time, since its kernel may still be forwarding.

        A new JOIN would follow the same route, so it could find no other parent.
        """
        if not self.path:
            self._owner.on_join_timeout(self.name)
        elif self._retransmitter.has_expired:
            self._rejoin()

    def _on_route(self) -> None:
        if self.parent and not self._services.next_hops.resolve(self.parent).hops:
            self._rejoin()
        elif self.by_hops and not self.path and self._retransmitter.was_sent:
            # A router on the old route may have accepted the JOIN, though its answer has not come.
            # It must not share a label with the router that accepts the next one.
            self._rejoin()
        elif self._target and (self.by_hops or not self.path):
            # Another edge router may now be on the path of a hop-by-hop JOIN.
            self._retransmitter.start(self._target)

    def _track(self, *addresses: Address) -> None:
        """Track the routes to exactly these addresses."""
        next_hops = self._services.next_hops
        for address in self._tracked:
            if address not in addresses:
                next_hops.untrack(address, self._on_route)
        for address in addresses:
            next_hops.track(address, self._on_route)
        self._tracked = addresses

    def _join(self, target: Address, insists: bool = False) -> None:
        self._local_label = LocalLabel.allocate(self._services, self._owner.settings, self.name)
        if self._local_label:
            self._target, self._insists = target, insists
            self._track(target)
            self._retransmitter.start(target)

    def _send_join(self) -> None:
        assert self._local_label, "the retransmitter runs only while there is a label"
        assert self._target
        to = self._target if self.by_hops else self.parent or self._target
        hold_time = self._retransmitter.hold_time
        self._local_label.note_hold_time(hold_time)
        terms = hold_time, self.by_hops, bool(self.path), self._insists
        self._send(to, PeerJoin, self._local_label.label, *terms)

    def _leave(self) -> None:
        local_label, parent, target = self._local_label, self.parent, self._target
        was_sent = self._retransmitter.was_sent
        self._local_label, self._target, self.path = None, None, ()
        self._retransmitter.stop()
        self._track()
        self.children.dismiss(waiting_too=False)
        if local_label:
            local_label.release()
        if local_label and target and was_sent:
            self._send(parent or target, PeerPrune, local_label.label, self.by_hops and not parent)
        if parent:
            self._report("prune", "leaving", parent)

    def _rejoin(self) -> None:
        self._leave()
        self.update()

    def _report(self, topic: str, verb: str, parent: Address, **more: object) -> None:
        tree = {"source": self.name.source, "group": self.name.group}
        text = f"{verb} {self.name} at {parent}"
        self._host.report(topic, text, **tree, neighbor=parent, interface=None, **more)

    def _send(self, to: Address, kind: Callable[..., TreeMessage], *fields: object) -> None:
        about = self._owner.name, self.name.group, self.name.root
        destination = to if to.version == 4 else LIMITED_BROADCAST
        self._services.courier.send(kind(self._host.router_id, destination, *about, *fields))
