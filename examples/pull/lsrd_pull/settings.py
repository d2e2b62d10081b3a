"""Defines the config's `pull` section: how often Pulls are sent, and the limit on trees."""

from lsrd.modes import Count, Interval, Section


class PullSettings(Section):
    interval: Interval = 1.0
    max_trees: Count = 4096

    @property
    def lifetime(self) -> float:
        """Return how long a Pull holds, which allows for two in a row to be lost."""
        return 3.5 * self.interval
