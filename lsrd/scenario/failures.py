"""What unicast routing has so far learned of the faults."""

from typing import NamedTuple

from lsrd.topology.model import Link


class FailureEvent(NamedTuple):
    number: int
    """Rises from one fault to the next."""
    about: tuple[Link | str, ...]
    """Links, or a router."""
    is_up: bool


class KnownFailures:
    """Each fault takes its own time, but old news never undoes newer."""

    def __init__(self) -> None:
        self._latest: dict[Link | str, FailureEvent] = {}

    def learn(self, failure: FailureEvent) -> None:
        for subject in failure.about:
            if subject not in self._latest or self._latest[subject].number < failure.number:
                self._latest[subject] = failure

    @property
    def down(self) -> tuple[frozenset[Link], frozenset[str]]:
        down = [subject for subject, failure in self._latest.items() if not failure.is_up]
        links = frozenset(each for each in down if isinstance(each, Link))
        return links, frozenset(each for each in down if isinstance(each, str))
