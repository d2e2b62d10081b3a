"""Entries without a branch, so that a stream which nobody wants ends in the data plane."""

from collections.abc import Hashable

from lsrd.clock import SoftState
from lsrd.core.host import Host
from lsrd.core.quota import Quota, lan_client
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import FIRST_LABEL, AnySource, Entry, Flow, Label, Space, TreeId
from lsrd.forwarding.labels import LabelPool
from lsrd.trees.joins.settings import JoinSettings


class Sinks:
    """A sink lasts while packets come. Any tree may put its own entry in a sink's place."""

    def __init__(
        self, host: Host, settings: JoinSettings, labels: LabelPool[Hashable], owner: str
    ) -> None:
        self._host = host
        self._settings = settings
        self._labels = labels
        self._owner = owner
        self._sinks: dict[TreeId, Entry] = {}
        self._room: Quota[TreeId] = Quota(lambda: settings.max_unwanted, f"{owner}.max-unwanted")
        self._packets: dict[TreeId, int] = {}
        self._waiting: SoftState[TreeId] = SoftState(host.clock, self._open)
        self._watched: SoftState[TreeId] = SoftState(host.clock, self._review)

    def add(self, tree: TreeId, flow: Flow, wait: float, interface: str) -> bool:
        """End a stream whose packets are held, unless a tree takes them within `wait`.

        False if it gets no sink, and they are dropped.
        """
        if isinstance(tree, Label) and (tree.space != Space.UNICAST or tree.value < FIRST_LABEL):
            self._host.table.discard(tree, Drop.NO_ENTRY)  # not a label that we could have given
            return False
        if tree in self._waiting:
            return True
        if not self._room.take(tree, lan_client(interface)):
            why = self._room.refusal("another stream without a member", lan_client(interface))
            self._host.refuse(Drop.TABLE_FULL, why)
            self._host.table.discard(tree, Drop.NO_ENTRY)
            return False
        self._watched.drop(tree)
        accepts = () if isinstance(tree, AnySource) else None  # or it would swallow new sources
        self._sinks[tree] = Entry(tree, accepts, owner=self._owner, source=flow[0], group=flow[1])
        if wait:
            self._waiting.hold(tree, wait)
        else:
            self._open(tree)
        return True

    def clear(self) -> None:
        for tree in self._waiting:
            self._host.table.discard(tree, Drop.NO_ENTRY)
        self._waiting.clear()
        self._watched.clear()
        for tree in list(self._sinks):
            self._close(tree)

    def _open(self, tree: TreeId) -> None:
        table = self._host.table
        if table.get(tree) is None and table.put(self._sinks[tree]):
            self._watch(tree, packets=0)
        else:  # a tree took the packets meanwhile, or there is no room
            table.discard(tree, Drop.NO_ENTRY)
            self._close(tree)

    def _watch(self, tree: TreeId, packets: int) -> None:
        if isinstance(tree, Label):  # a neighbour still uses it, so nothing else may get it
            self._labels.reserve((self._owner, tree), tree.value)
        self._packets[tree] = packets
        self._watched.hold(tree, self._settings.idle_time)

    def _review(self, tree: TreeId) -> None:
        packets = self._host.table.counters(tree).packets
        if self._stands(tree) and packets != self._packets[tree]:
            self._watch(tree, packets)
        else:
            self._close(tree)

    def _close(self, tree: TreeId) -> None:
        if self._stands(tree):
            self._host.table.remove(tree)
        self._labels.free((self._owner, tree), rest=self._settings.hold_time)
        self._packets.pop(tree, None)
        self._room.release(tree)
        del self._sinks[tree]

    def _stands(self, tree: TreeId) -> bool:
        return self._host.table.get(tree) == self._sinks[tree]
