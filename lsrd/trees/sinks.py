"""Installs sinks, which are forwarding entries with no branches, for streams that no tree wants.

Without an entry, each packet of such a stream would be punted to the daemon. With a sink, the data
plane drops the packets by itself.
"""

from collections.abc import Hashable

from lsrd.clock import SoftState
from lsrd.core.host import Host
from lsrd.core.quota import Quota, lan_client
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import FIRST_LABEL, AnySource, Entry, Flow, Label, Space, TreeId
from lsrd.forwarding.labels import LabelPool
from lsrd.trees.joins.settings import JoinSettings


class Sinks:
    """One mode's sinks. A sink lasts while packets arrive, and any tree may replace it."""

    def __init__(
        self, host: Host, settings: JoinSettings, labels: LabelPool[Hashable], owner: str
    ) -> None:
        self._host = host
        self._settings = settings
        self._labels = labels
        self._owner = owner
        self._sinks: dict[TreeId, Entry] = {}
        self._quota: Quota[TreeId] = Quota(lambda: settings.max_unwanted, f"{owner}.max-unwanted")
        self._packets: dict[TreeId, int] = {}
        self._waiting: SoftState[TreeId] = SoftState(host.clock, self._install)
        self._polls: SoftState[TreeId] = SoftState(host.clock, self._poll)

    def add(self, tree: TreeId, flow: Flow, wait: float, interface: str) -> bool:
        """Install a sink for a held stream, unless a tree takes it within `wait` seconds.

        Return False if the stream can have no sink. Its held packets are then dropped.
        """
        if isinstance(tree, Label) and (tree.space != Space.UNICAST or tree.value < FIRST_LABEL):
            # This router cannot have assigned that label.
            self._host.table.discard(tree, Drop.NO_ENTRY)
            return False
        if tree in self._waiting:
            return True
        if not self._quota.take(tree, lan_client(interface)):
            why = self._quota.refusal("another stream without a member", lan_client(interface))
            self._host.refuse(Drop.TABLE_FULL, why)
            self._host.table.discard(tree, Drop.NO_ENTRY)
            return False
        self._polls.drop(tree)
        # A (*, G) sink accepts from no interface, or it would hide the group's new sources.
        accepts = () if isinstance(tree, AnySource) else None
        self._sinks[tree] = Entry(tree, accepts, owner=self._owner, source=flow[0], group=flow[1])
        if wait:
            self._waiting.hold(tree, wait)
        else:
            self._install(tree)
        return True

    def clear(self) -> None:
        """Remove every sink, and drop the packets that are still held."""
        for tree in self._waiting:
            self._host.table.discard(tree, Drop.NO_ENTRY)
        self._waiting.clear()
        self._polls.clear()
        for tree in list(self._sinks):
            self._close(tree)

    def _install(self, tree: TreeId) -> None:
        table = self._host.table
        if table.get(tree) is None and table.put(self._sinks[tree]):
            self._schedule_poll(tree, packets=0)
        else:  # a tree has installed its entry meanwhile, or the table is full
            table.discard(tree, Drop.NO_ENTRY)
            self._close(tree)

    def _schedule_poll(self, tree: TreeId, packets: int) -> None:
        if isinstance(tree, Label):  # a neighbour still sends with it, so keep it from other trees
            self._labels.reserve((self._owner, tree), tree.value)
        self._packets[tree] = packets
        self._polls.hold(tree, self._settings.idle_time)

    def _poll(self, tree: TreeId) -> None:
        packets = self._host.table.counters(tree).packets
        if self._is_installed(tree) and packets != self._packets[tree]:
            self._schedule_poll(tree, packets)
        else:
            self._close(tree)

    def _close(self, tree: TreeId) -> None:
        if self._is_installed(tree):
            self._host.table.remove(tree)
        self._labels.free((self._owner, tree), rest=self._settings.hold_time)
        self._packets.pop(tree, None)
        self._quota.release(tree)
        del self._sinks[tree]

    def _is_installed(self, tree: TreeId) -> bool:
        return self._host.table.get(tree) == self._sinks[tree]
