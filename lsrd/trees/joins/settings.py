"""Defines the config keys that all modes with explicit joins share: their timers and table limits.

The settings class of each such mode extends `JoinSettings`.
"""

from lsrd.core.section import Count, Duration, Interval, Section
from lsrd.services.pim.messages import hold_time_for


class JoinSettings(Section):
    join_interval: Interval = 5.0
    join_retry: Interval = 0.1
    join_wait: Duration = 0.2
    idle_time: Interval = 5.0
    max_trees: Count = 16384
    max_unwanted: Count = 4096

    @property
    def hold_time(self) -> int:
        return hold_time_for(self.join_interval)
