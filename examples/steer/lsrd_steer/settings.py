"""Defines the config's `steer` section, and the mode's entry under `groups`."""

from lsrd.modes import Count, GroupRange, Interval, Section

NAME = "steer"


class SteerSettings(Section):
    interval: Interval = 1.0
    max_trees: Count = 4096

    @property
    def lifetime(self) -> float:
        """Return how long a Want holds, which allows for two in a row to be lost."""
        return 3.5 * self.interval


class SteerRange(GroupRange):
    @property
    def needs_link_state(self) -> bool:
        return True
