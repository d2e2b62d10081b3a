"""Batches outgoing PIM Joins and Prunes into as few messages as each link's MTU allows."""

from collections import defaultdict
from typing import Protocol

from lsrd.core.batch import Batch, split_to_fit
from lsrd.core.host import Host
from lsrd.core.message import LSR_OVERHEAD
from lsrd.services.neighbors.neighbor import Neighbor
from lsrd.services.neighbors.pim_lan import own_address
from lsrd.services.pim.messages import Join, JoinPrune, TreeName

TREE_SIZE, _LABEL = {4: 20, 6: 44}, 6
"""Sizes in bytes: of a group with one source, by IP version, and of a label attribute."""
_LONGER_HEADERS = {4: 0, 6: 2}
"""The bytes by which a message's headers exceed `LSR_OVERHEAD`, by IP version."""
_MAX_MESSAGE_SIZE = LSR_OVERHEAD + 255 * TREE_SIZE[4]  # the number of groups is one byte

_Item = Join | TreeName
"""A Join, or the name of a tree to prune."""
_Target = Neighbor | str
"""The upstream neighbour, or for a PruneEcho the interface on which this router addresses
itself.
"""


class HasHoldTime(Protocol):
    """A config section that says for how many seconds a Join holds."""

    @property
    def hold_time(self) -> int: ...


class JoinPruneOutbox:
    def __init__(self, host: Host, settings: HasHoldTime) -> None:
        self._host = host
        self._settings = settings
        self._batch: Batch[tuple[_Target, TreeName], _Item] = Batch(host.clock, self._send)

    def join(self, neighbor: Neighbor, join: Join) -> None:
        self._batch.put((neighbor, join.tree), join)

    def prune(self, neighbor: Neighbor, tree: TreeName) -> None:
        """Queue a Prune.

        Only lsrd routers can parse an IPv6 tree in an IPv4 packet.
        """
        if neighbor.is_lsrd or tree.group.version == neighbor.hello.address.version:
            self._batch.put((neighbor, tree), tree)

    def echo_prune(self, interface: str, tree: TreeName) -> None:
        """Send a PruneEcho, in case a Join that overrode the Prune was lost (RFC 7761, 4.5.2)."""
        self._batch.put((interface, tree), tree)

    def flush(self) -> None:
        self._batch.flush()

    def _send(self, items: dict[tuple[_Target, TreeName], _Item]) -> None:
        """Send a batch. Each message has trees of one address family (RFC 7761, section 4.9.5)."""
        lists: dict[tuple[_Target, int], list[_Item]] = defaultdict(list)
        for (target, tree), item in items.items():
            lists[target, tree.group.version].append(item)
        for (target, family), listed in lists.items():
            link = target if isinstance(target, str) else target.interface
            if interface := self._host.interfaces.get(link):
                version = family if isinstance(target, str) else target.hello.address.version
                ours = own_address(self._host, interface, version)
                room = min(interface.mtu - _LONGER_HEADERS[version], _MAX_MESSAGE_SIZE)
                for part in split_to_fit(listed, _size, room):
                    message = JoinPrune(
                        address=ours,
                        upstream=ours if isinstance(target, str) else target.hello.address,
                        hold_time=self._settings.hold_time,
                        joins=tuple(each for each in part if isinstance(each, Join)),
                        prunes=tuple(each for each in part if isinstance(each, TreeName)),
                    )
                    self._host.send(interface.name, message, None)


def _size(item: _Item) -> int:
    """Return an upper bound on an item's bytes.

    Sources of one group share a header, and take less.
    """
    tree, label = item if isinstance(item, Join) else (item, None)
    return TREE_SIZE[tree.group.version] + _LABEL * (label is not None)
