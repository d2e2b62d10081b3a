"""Sends this router's group ranges to its neighbours, and warns if theirs are different.

Only ranges that differ from the defaults, or from the wider range around them, are sent. They go to
each new neighbour, and are repeated with back-off. A mismatch is counted as `wrong-mode`.
A `deny` range is one router's own policy, so it is neither sent nor compared.
"""

from lsrd.clock import Retry
from lsrd.core.batch import split_to_fit
from lsrd.core.group_range import DENY, GroupRange
from lsrd.core.host import Interface
from lsrd.core.message import Message
from lsrd.core.protocol import RouterContext, RoutingProtocol
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Mac, Prefix
from lsrd.services.neighbors.messages import Capability
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.services.neighbors.service import Neighbors
from lsrd.services.range_check.messages import GroupRanges

_FIRST_PAUSE, _LONGEST_PAUSE = 2.0, 60.0
_LONGEST_TEXT = 255
_ITEM = 19  # the most bytes of one range, without its text


class RangeCheck(RoutingProtocol):
    name = "accord"

    def __init__(self, router: RouterContext) -> None:
        self._router = router
        self._host = host = router.host
        self._neighbors = router.get(Neighbors)
        self._advertised: list[tuple[Prefix, str, bool]] = []
        """The ranges to send: each prefix, its text, and whether routers without an edge need it
        too."""
        self._texts: dict[Prefix, str] = {}
        self._repeats = Retry(host.clock, self._send_to_all)
        self._neighbors.subscribe(self._on_neighbor)

    def start(self) -> None:
        configured, defaults = self._router.settings.groups, self._router.default_groups
        self._advertised = [
            (prefix, _text(ours), ours.involves_the_core)
            for prefix, ours in configured.items()
            if ours.mode != DENY
            and (
                ours != defaults.match_prefix(prefix)
                or (self._router.groups.match_prefix(prefix.supernet()) or ours) != ours
            )
        ]
        self._texts = {prefix: text for prefix, text, _ in self._advertised}
        self._repeats.stop()
        if self._advertised:
            self._repeats.start(_FIRST_PAUSE, _LONGEST_PAUSE)

    on_reload = start

    def on_message(self, interface: Interface, mac: Mac, message: Message) -> None:
        assert isinstance(message, GroupRanges)
        for prefix, theirs in message.ranges:
            ours = self._router.groups.match_prefix(prefix)
            if ours and ours.mode != DENY and theirs not in (self._texts.get(prefix), _text(ours)):
                why = f"{prefix} is {theirs} at {message.origin}, but {ours} here"
                self._host.refuse(Drop.WRONG_MODE, why)

    def _on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        if change in (Change.UP, Change.RESTARTED) and neighbor.floods:
            self._send_ranges(neighbor)

    def _send_to_all(self) -> None:
        for neighbor in self._neighbors.lsrs:
            self._send_ranges(neighbor)

    def _send_ranges(self, neighbor: Neighbor) -> None:
        has_edges = Capability.EDGE in neighbor.hello.capabilities
        ranges = [(prefix, text) for prefix, text, core in self._advertised if core or has_edges]
        mtu = self._host.interfaces[neighbor.interface].mtu
        for part in split_to_fit(ranges, lambda item: _ITEM + len(item[1]), mtu):
            message = GroupRanges(self._host.router_id, neighbor.id, part)
            self._host.send(neighbor.interface, message, neighbor.mac)


def _text(groups: GroupRange) -> str:
    return str(groups).encode("unicode_escape").decode()[:_LONGEST_TEXT]
