"""Limits how many replies a router sends in a second, for LSP ping and for ICMP."""

from collections import deque

from lsrd.clock import Clock


class ReplyRate:
    """Remembers the times of the replies in the last second."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._times: deque[float] = deque()

    def allows(self, most: int) -> bool:
        """Tell whether one more reply would keep within `most` a second. If so, count it."""
        now, times = self._clock.time(), self._times
        while times and times[0] <= now - 1:
            times.popleft()
        if is_allowed := len(times) < most:
            times.append(now)
        return is_allowed
