"""Finds the IGMPv2 and MLDv1 hosts that `immediate-leave` has never heard, before one is cut off.

Such a host may wait some milliseconds before its first report, and sends none if it hears another
host's meanwhile. So of two boxes that join at the same moment, the router may hear only one. Each
query is answered by whichever host's random delay is shortest, so it finds a hidden host at least
half of the time.
"""

from collections.abc import Callable

from lsrd.clock import Clock, SoftState
from lsrd.forwarding.entry import Address

ROUNDS = 8
"""How often a host must answer alone. A second host stays hidden in at most 1 of 256 calls."""
RESPONSE_TIME = 0.2
"""The queries' Max Resp Time. BSD's IGMP timers, for one, cannot count less than this."""
_PATIENCE = 1.5 * RESPONSE_TIME
_MAX_CALLS = 64
"""The most groups of a link that have a roll call at one time. Further groups get none."""


class RollCall:
    """Queries each group that seems to have only one older host, and again after each answer."""

    def __init__(self, clock: Clock, send_query: Callable[[Address], None]) -> None:
        self._send_query = send_query
        self._rounds_left: dict[Address, int] = {}
        self._unanswered = SoftState[Address](clock, self._on_silence)

    def start(self, group: Address) -> None:
        if len(self._rounds_left) < _MAX_CALLS:
            self._rounds_left[group] = ROUNDS
            self._query(group)

    def on_answer(self, group: Address) -> None:
        if self._rounds_left.get(group):
            self._query(group)
        else:
            self.end(group)

    def end(self, group: Address) -> None:
        self._rounds_left.pop(group, None)
        self._unanswered.drop(group)

    def clear(self) -> None:
        self._rounds_left.clear()
        self._unanswered.clear()

    def _query(self, group: Address) -> None:
        self._rounds_left[group] -= 1
        self._unanswered.hold(group, _PATIENCE)
        self._send_query(group)

    def _on_silence(self, group: Address) -> None:
        """Ask a last time, since a snooping switch drops a member whose answer was lost."""
        self.end(group)
        self._send_query(group)
