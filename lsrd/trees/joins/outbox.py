"""Joins and Prunes on their way out, gathered into few messages for each neighbour."""

from collections import defaultdict

from lsrd.core.batch import Batch, split_to_fit
from lsrd.core.host import Host
from lsrd.core.message import LSR_OVERHEAD
from lsrd.services.neighbors.neighbor import Neighbor
from lsrd.trees.joins.messages import Join, JoinPrune, TreeName
from lsrd.trees.joins.settings import JoinSettings

_TREE, _LABEL = {4: 20, 6: 44}, 6
"""Bytes: of a group with one source, by IP version; and of a label."""
_LONGEST = LSR_OVERHEAD + 255 * _TREE[4]  # one byte counts the groups

_Wish = Join | TreeName
"""A bare name is a Prune."""
_Target = Neighbor | str
"""An interface's name stands for this router itself, on that link."""


class JoinPruneOutbox:
    def __init__(self, host: Host, settings: JoinSettings) -> None:
        self._host = host
        self._settings = settings
        self._batch: Batch[tuple[_Target, TreeName], _Wish] = Batch(host.clock, self._send)

    def join(self, neighbor: Neighbor, join: Join) -> None:
        self._batch.put((neighbor, join.tree), join)

    def prune(self, neighbor: Neighbor, tree: TreeName) -> None:
        if neighbor.is_lsrd or tree.group.version == 4:
            self._batch.put((neighbor, tree), tree)

    def echo_prune(self, interface: str, tree: TreeName) -> None:
        """Send a PruneEcho, in case a Join that overrode the Prune was lost (RFC 7761, 4.5.2)."""
        if tree.group.version == 4:
            self._batch.put((interface, tree), tree)

    def flush(self) -> None:
        self._batch.flush()

    def _send(self, wishes: dict[tuple[_Target, TreeName], _Wish]) -> None:
        """A message has trees of one family (RFC 7761, section 4.9.5)."""
        lists: dict[tuple[_Target, int], list[_Wish]] = defaultdict(list)
        for (target, tree), wish in wishes.items():
            lists[target, tree.group.version].append(wish)
        for (target, _), listed in lists.items():
            link = target if isinstance(target, str) else target.interface
            if interface := self._host.interfaces.get(link):
                ours = self._host.address_on(interface)
                for part in split_to_fit(listed, _size, min(interface.mtu, _LONGEST)):
                    message = JoinPrune(
                        address=ours,
                        upstream=ours if isinstance(target, str) else target.hello.address,
                        hold_time=self._settings.hold_time,
                        joins=tuple(each for each in part if isinstance(each, Join)),
                        prunes=tuple(each for each in part if isinstance(each, TreeName)),
                    )
                    self._host.send(interface.name, message, None)


def _size(wish: _Wish) -> int:
    """At most, since the sources of one group share its header."""
    tree, label = wish if isinstance(wish, Join) else (wish, None)
    return _TREE[tree.group.version] + _LABEL * (label is not None)
