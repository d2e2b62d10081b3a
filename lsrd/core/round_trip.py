"""Estimates the round-trip time to one router, and derives a retransmission time-out from it.

The method is TCP's (RFC 6298, section 2).
"""

_LONGEST_TIMEOUT = 30.0
_LONGEST_SAMPLE = 20.0
"""Seconds. A later answer comes from a stalled router, and does not measure the path."""


class RoundTrip:
    """The smoothed round-trip time and its variation."""

    def __init__(self) -> None:
        self.is_measured = False
        self.mean = 0.0
        self._variation = 0.0

    @property
    def timeout(self) -> float:
        """Return the seconds after which an answer is overdue, or zero before any sample."""
        margin = max(4 * self._variation, self.mean / 4)
        return min(self.mean + margin, _LONGEST_TIMEOUT)

    def raise_to(self, lower_bound: float) -> None:
        """Start the estimate anew if the round trip is known to be longer than its mean."""
        if lower_bound > self.mean:
            self.is_measured = False
            self.add(lower_bound)

    def add(self, sample: float) -> None:
        """Update the estimate with a sample, in seconds.

        A sample far below the mean halves the estimate, so that one stall is soon forgotten.
        """
        sample = min(sample, _LONGEST_SAMPLE)
        if not self.is_measured:
            self.is_measured, self.mean, self._variation = True, sample, sample / 2
        elif sample < self.mean / 8:
            self.mean, self._variation = self.mean / 2, self._variation / 2
        else:
            self._variation += (abs(self.mean - sample) - self._variation) / 4
            self.mean += (sample - self.mean) / 8
