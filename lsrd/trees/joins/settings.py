"""The keys that every mode with explicit joins has in its section."""

from math import ceil

from lsrd.core.section import Count, Duration, Interval, Section

_LONGEST_HOLD_TIME = 0xFFFE  # one more means for ever


class JoinSettings(Section):
    join_interval: Interval = 5.0
    join_retry: Interval = 0.1
    join_wait: Duration = 0.2
    idle_time: Interval = 5.0
    max_trees: Count = 16384
    max_unwanted: Count = 4096

    @property
    def hold_time(self) -> int:
        """RFC 7761, section 4.11: three and a half intervals."""
        return min(ceil(3.5 * self.join_interval), _LONGEST_HOLD_TIME)
