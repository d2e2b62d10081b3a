"""Defines `Impairment`: the delay, jitter and loss of one direction of a link.

The simulator and the lab give these figures the same meaning, which is that of Linux's netem.
"""

from typing import NamedTuple

MAX_JITTER = 2.0
"""Seconds. netem keeps the jitter as nanoseconds in 31 bits."""


class Impairment(NamedTuple):
    """What a link does to each frame. None means that the figure is not given."""

    delay: float | None = None
    """In seconds."""
    jitter: float | None = None
    """Each frame's delay is drawn evenly from `delay` ± `jitter`, and is never below zero. One
    frame may therefore overtake another.
    """
    loss: float | None = None
    """The chance that a frame is lost, from 0 to 1."""

    def over(self, defaults: "Impairment") -> "Impairment":
        """Return these figures, with `defaults` in place of those that are not given."""
        pairs = zip(self, defaults, strict=True)
        return Impairment(*(default if own is None else own for own, default in pairs))
