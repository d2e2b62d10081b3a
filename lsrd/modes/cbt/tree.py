"""Holds this router's state for one group's core-based tree (RFC 2189).

The tree joins toward the core, acknowledges children, exchanges keepalives, and installs one
forwarding entry that works in both directions. After a restart it is rebuilt from the previous
daemon's entry.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from ipaddress import IPv4Address

from lsrd.clock import SoftState, Timer
from lsrd.core.protocol import Row, lib_row
from lsrd.forwarding.entry import MAX_FAN_OUT, Address, Branch, Entry
from lsrd.modes.cbt.messages import (
    CbtMessage,
    EchoReply,
    EchoRequest,
    Flush,
    JoinAck,
    JoinRequest,
    Quit,
)
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.trees.local_label import LocalLabel
from lsrd.trees.mode import Services
from lsrd.trees.refresh import longest_hold_time
from lsrd.trees.retransmit import Retransmitter, RetransmitterTable

MODE = "cbt"


@dataclass(slots=True)
class _Child:
    label: int
    is_acknowledged: bool = False


class CbtTree:
    """One group's parent, children and forwarding entry at this router.

    A router acknowledges a child only while it is on the tree itself, and flushes its children when
    it leaves. So each link of the tree is younger than the link above it, and no loop can form.
    """

    def __init__(
        self,
        services: Services,
        retransmitters: RetransmitterTable,
        group: Address,
        core: IPv4Address,
        changed: Callable[["CbtTree"], None],
        stale_entry: Entry | None = None,
    ) -> None:
        self.group = group
        self.core = core
        self.is_closed = False
        self.entry: Entry | None = None
        """The forwarding entry, or None while this router is not on the tree."""
        self._services = services
        self._host = host = services.host
        self._settings = retransmitters.settings
        self._changed = changed
        self._local_label: LocalLabel | None = None
        self._parent: Neighbor | None = None
        self._parent_label: int | None = None
        self._children: dict[Neighbor, _Child] = {}
        self._child_timers: SoftState[Neighbor] = SoftState(host.clock, self._drop_child)
        self._retransmitter = Retransmitter(retransmitters, self._send_to_parent, self._on_timeout)
        self._parent_timer = Timer(host.clock, self._rejoin)
        self._stale_entry = stale_entry
        """The previous daemon's entry, which keeps forwarding until the tree is restored."""
        self._awaits_members = stale_entry is not None
        if stale_entry:
            self._local_label = LocalLabel.allocate(services, self._settings, group, stale_entry)

    @property
    def lacks_parent(self) -> bool:
        return not (self._is_the_core or self._parent or self._stale_entry)

    @property
    def label(self) -> int | None:
        """Return this router's label for the tree, or None while it is not on the tree."""
        return self._own_label if self.entry or self._stale_entry else None

    def update(self) -> None:
        """Derive the parent, the acknowledgements and the entry from the tree's state."""
        if self._stale_entry and not self._restore(self._stale_entry, force=False):
            return
        services, lans = self._services, self._services.lans_in(self.group)
        parent = None if self._is_the_core else services.neighbors.upstream(self.core)
        if parent is not self._parent:
            self._leave()
            self._parent = parent
        children = {
            neighbor: child
            for neighbor, child in self._children.items()
            # Our parent joins us only while one of us has an outdated route.
            if neighbor is not parent and neighbor.interface in self._host.interfaces
        }
        if not (lans or self._children or self._awaits_members):
            self.close()
            return
        if self._local_label is None and (self._is_the_core or (parent and (lans or children))):
            self._local_label = LocalLabel.allocate(services, self._settings, self.group)
            if self._local_label and parent:
                self._report("join", "joining", parent, action="sent", label=self._own_label)
                self._retransmitter.start(parent)
        if self._local_label and (self._is_the_core or self._parent_label):
            self._install(self._local_label, lans, children)
        self._changed(self)

    def stop_awaiting_neighbors(self) -> None:
        """Restore the tree from its stale entry, without the neighbours that have sent no Hello."""
        if self._stale_entry:
            self._restore(self._stale_entry, force=True)
            self.update()

    def on_relearnt(self) -> None:
        self._awaits_members = False
        if self._stale_entry:
            self._restore(self._stale_entry, force=True)
        self.update()

    def close(self) -> None:
        self._leave()
        self._children.clear()
        self._child_timers.clear()
        self.is_closed = True
        self._changed(self)

    def on_message(self, sender: Neighbor, message: CbtMessage) -> None:
        if self._stale_entry:
            self.update()
            if self._stale_entry or self.is_closed:  # the sender will retransmit
                return
        child = self._children.get(sender)
        from_child = child and child.label == message.label
        from_parent = sender is self._parent and self._own_label == message.label
        if self._local_label and isinstance(message, JoinRequest | EchoRequest):
            self._local_label.note_hold_time(message.hold_time)
        match message:
            case JoinRequest():
                self._children[sender] = _Child(message.label)
                self._child_timers.hold(sender, message.hold_time)
                self.update()
            case EchoRequest() if from_child and child and child.is_acknowledged:
                self._child_timers.hold(sender, message.hold_time)
                self._send(sender, EchoReply, message.label, self.label)
            case Quit() if from_child:
                self._drop_child(sender)
            case JoinAck() if from_parent and self._parent_label in (None, message.parent_label):
                is_first_ack = self._parent_label is None  # an EchoReply counts as a JoinAck
                self._parent_label = message.parent_label
                self._retransmitter.on_ack()
                self._parent_timer.start(self._retransmitter.hold_time)
                if is_first_ack:
                    self.update()
            case JoinAck() | Flush() if from_parent:
                self._retransmitter.on_state_lost()
                self._retransmitter.on_nak()
                self._rejoin()
            case _:
                reject_stale_message(self._services, sender, message)

    def on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        """Record a change of a neighbour. The caller must then call `update`."""
        if neighbor in self._children and change is Change.DOWN:
            del self._children[neighbor]
            self._child_timers.drop(neighbor)
        if neighbor in self._children and change is Change.STALE:  # its kernel may be forwarding
            timers, grace_time = self._child_timers, self._services.neighbors.grace_time
            timers.hold(neighbor, max(timers.remaining(neighbor), grace_time))
        if neighbor is self._parent and change is Change.RESTARTED and self._local_label:
            self._retransmitter.start(neighbor)

    def row(self) -> Row:
        return {
            "group": str(self.group),
            "core": str(self.core),
            "state": "on-tree" if self.entry else "joining",
            "label": self._own_label,
            "parent": self._parent and str(self._parent.id),
            "children": [str(n.id) for n, c in self._children.items() if c.is_acknowledged],
        }

    def lib_rows(self) -> Iterator[Row]:
        for branch in self.entry.branches if self.entry else ():
            departure = branch.interface, next(iter(branch.labels), None)
            yield lib_row(MODE, f"(*, {self.group})", (None, self.label), departure)

    @property
    def _own_label(self) -> int | None:
        return self._local_label.label if self._local_label else None

    @property
    def _is_the_core(self) -> bool:
        return self.core == self._host.router_id

    def _restore(self, entry: Entry, force: bool) -> bool:
        """Rebuild the parent and the children from the branches of a stale entry.

        The neighbours still have their ends of those links, so keepalives simply continue. Unless
        `force` is set, do nothing and return False while some neighbours have sent no Hello.
        """
        neighbors = self._services.neighbors
        branches = [each for each in entry.branches if each.labels]
        labels = {
            neighbor: branch.labels[0]
            for branch in branches
            for neighbor in neighbors.on_link(branch.interface)
            if neighbor.mac == branch.mac and neighbor in neighbors.lsrs
        }
        parent = None if self._is_the_core else neighbors.upstream(self.core)
        if not (force or (len(labels) == len(branches) and (parent or self._is_the_core))):
            return False
        self._stale_entry, self._parent = None, parent
        self._parent_label = labels.pop(parent, None) if parent else None
        hold_time = longest_hold_time(self._settings)
        for neighbor, label in labels.items():
            self._children[neighbor] = _Child(label, is_acknowledged=True)
            self._child_timers.hold(neighbor, hold_time)
        if self._local_label:
            self._local_label.note_hold_time(hold_time)
        if parent and self._parent_label:
            self._retransmitter.start(parent)
            self._parent_timer.start(hold_time)
        elif not self._is_the_core:
            # The route to the core has changed, so any neighbour may be the old parent.
            if self._local_label:
                for neighbor in labels:
                    self._send(neighbor, Quit, self._local_label.label)
            self._leave()
        return True

    def _install(self, own: LocalLabel, lans: list[str], children: dict[Neighbor, _Child]) -> None:
        labels = {neighbor: child.label for neighbor, child in children.items()}
        if self._parent and self._parent_label:
            labels = {self._parent: self._parent_label} | labels
        branches = [Branch(n.interface, n.mac, (label,)) for n, label in labels.items()]
        branches += map(Branch, lans)
        copied = self._host.limit_fan_out(self.group, branches)
        accepts = tuple(map(self._services.neighbors.in_branch, labels))
        self.entry = Entry(own.id, accepts[:MAX_FAN_OUT], copied, owner=MODE, group=self.group)
        own.install(self.entry)
        for neighbor, child in children.items():
            if not child.is_acknowledged:
                child.is_acknowledged = True
                self._send(neighbor, JoinAck, child.label, own.label)

    def _leave(self) -> None:
        """Quit the parent and flush the children (section 4.7). Pending children keep waiting."""
        local_label = self._local_label
        self._local_label = self._parent_label = self.entry = self._stale_entry = None
        self._retransmitter.stop()
        self._parent_timer.stop()
        for neighbor, child in list(self._children.items()):
            if child.is_acknowledged:
                self._send(neighbor, Flush, self._children.pop(neighbor).label)
                self._child_timers.drop(neighbor)
        if local_label:
            local_label.release()
        if local_label and self._parent:
            self._report("prune", "quitting", self._parent)
            self._send(self._parent, Quit, local_label.label)

    def _rejoin(self) -> None:
        self._leave()
        self.update()

    def _drop_child(self, child: Neighbor) -> None:
        del self._children[child]
        self._child_timers.drop(child)
        self.update()

    def _send_to_parent(self) -> None:
        assert self._parent, "the retransmitter runs only while there is a parent and a label"
        assert self._local_label
        label, hold_time = self._local_label.label, self._retransmitter.hold_time
        self._local_label.note_hold_time(hold_time)
        if self._parent_label:
            self._send(self._parent, EchoRequest, label, hold_time)
        else:
            self._send(self._parent, JoinRequest, label, self.core, hold_time)

    def _on_timeout(self) -> None:
        self._services.courier.report_unreachable("core", self.core, self.group)

    def _report(self, topic: str, verb: str, parent: Neighbor, **more: object) -> None:
        about = {"source": None, "group": self.group, **parent.about, **more}
        self._host.report(topic, f"{verb} {self.group} at {parent}", **about)

    def _send(self, neighbor: Neighbor, kind: Callable[..., CbtMessage], *fields: object) -> None:
        if neighbor.interface in self._host.interfaces:
            message = kind(self._host.router_id, neighbor.id, MODE, self.group, *fields)
            self._services.courier.tell(neighbor, message)


def reject_stale_message(services: Services, sender: Neighbor, message: CbtMessage) -> None:
    """Answer a message about a tree link that no longer exists, so that the sender drops it too."""
    if isinstance(message, EchoRequest | JoinAck):
        kind = Flush if isinstance(message, EchoRequest) else Quit
        answer = kind(services.host.router_id, sender.id, MODE, message.group, message.label)
        services.courier.tell(sender, answer)
