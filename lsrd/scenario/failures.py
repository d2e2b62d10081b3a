"""Records which link and router failures unicast routing knows of, while a scenario runs.

Routes follow a failure or a repair only after a convergence delay. The simulator and the lab keep a
`KnownFailures`, and compute the routes around what it says is down.
"""

from typing import NamedTuple

from lsrd.topology.model import Link


class FailureEvent(NamedTuple):
    """A failure, or with `is_up` a repair, of some links or of a router."""

    number: int
    """A sequence number, which is higher for a later event."""
    about: tuple[Link | str, ...]
    """The links, or the name of the router."""
    is_up: bool


class KnownFailures:
    """The latest known state of each link and router.

    Events can arrive out of order, since each has its own delay. An older one never undoes a newer
    one.
    """

    def __init__(self) -> None:
        self._latest: dict[Link | str, FailureEvent] = {}

    def learn(self, failure: FailureEvent) -> None:
        for subject in failure.about:
            if subject not in self._latest or self._latest[subject].number < failure.number:
                self._latest[subject] = failure

    @property
    def down(self) -> tuple[frozenset[Link], frozenset[str]]:
        """The links and the routers that are known to be down."""
        down = [subject for subject, failure in self._latest.items() if not failure.is_up]
        links = frozenset(each for each in down if isinstance(each, Link))
        return links, frozenset(each for each in down if isinstance(each, str))
