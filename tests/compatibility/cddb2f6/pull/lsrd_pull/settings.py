"""The config's `pull` section."""

from lsrd.modes import Count, Interval, Section


class PullSettings(Section):
    interval: Interval = 1.0
    max_trees: Count = 4096

    @property
    def lifetime(self) -> float:
        """Two Pulls in a row may be lost."""
        return 3.5 * self.interval
