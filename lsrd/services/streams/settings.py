"""Defines the config's `streams` section: how often counters are read, and when a stream stops."""

from typing import Annotated

from lsrd.core.section import Interval, Section, at_least


class StreamSettings(Section):
    sample_interval: Annotated[float, at_least("100ms")] = 1.0
    stop_time: Interval = 2.0
