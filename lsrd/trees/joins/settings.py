"""Defines the config keys that all modes with explicit joins share: their timers and table limits.

The settings class of each such mode extends `JoinSettings`.
"""

from math import ceil

from lsrd.core.section import Count, Duration, Interval, Section

_LONGEST_HOLD_TIME = 0xFFFE  # 0xFFFF means infinity


class JoinSettings(Section):
    join_interval: Interval = 5.0
    join_retry: Interval = 0.1
    join_wait: Duration = 0.2
    idle_time: Interval = 5.0
    max_trees: Count = 16384
    max_unwanted: Count = 4096

    @property
    def hold_time(self) -> int:
        """The hold time of a Join: three and a half refresh intervals (RFC 7761, section 4.11)."""
        return min(ceil(3.5 * self.join_interval), _LONGEST_HOLD_TIME)
