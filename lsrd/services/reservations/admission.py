"""Checks that each bandwidth reservation fits in what is left of its link's capacity.

Both the config's validation and the running service use this admission control.
"""

from collections import Counter
from collections.abc import Mapping

from lsrd.forwarding.resources import MAX_RESERVATIONS, TreeBranch, rate_text, reservable

Capacities = Mapping[str, int | None]
"""The capacity in bit/s of every configured interface, or None if it has none."""


class AdmissionError(ValueError):
    """A reservation was refused. The message says why, and what to do."""


class Admission:
    """Adds up a set of reservations, one at a time, against the interfaces' capacities."""

    def __init__(self, capacities: Capacities) -> None:
        self._capacities = capacities
        self._admitted: set[TreeBranch] = set()
        self._taken: Counter[str] = Counter()

    def admit(self, branch: TreeBranch, rate: int) -> None:
        """Count a reservation, or raise `AdmissionError`."""
        name = branch.interface
        example = f"`{name}: {{role: core, capacity: 10Mbit/s}}`"
        if name not in self._capacities:
            raise AdmissionError(
                f"{name} is not under `interfaces`; list it there, as in {example}"
            )
        if (capacity := self._capacities[name]) is None:
            raise AdmissionError(
                f"{name} has no capacity to reserve from; give it one, as in {example}"
            )
        if branch in self._admitted:
            raise AdmissionError(f"{branch} is listed twice")
        if len(self._admitted) >= MAX_RESERVATIONS:
            raise AdmissionError(f"over the limit of {MAX_RESERVATIONS:,} reservations")
        most, taken = reservable(capacity), self._taken[name]
        if taken + rate > most:
            raise AdmissionError(
                f"{rate_text(rate)} for {branch} does not fit: only {rate_text(most - taken)} is"
                f" free, of the {rate_text(most)} that can be reserved on a link of"
                f" {rate_text(capacity)}"
            )
        self._admitted.add(branch)
        self._taken[name] += rate
