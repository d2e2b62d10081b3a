"""Keeps a router's bandwidth reservations, and tells the forwarding table which branches have one.

This is the forwarding paper's resource management protocol. Admission control checks that each rate
fits in what is left of its link's capacity. An admitted reservation gets a resource context, which
is the number of a queueing class on its interface.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Annotated, NamedTuple

from pydantic import Field, ValidationError
from pydantic_core import InitErrorDetails

from lsrd.core.protocol import Answer, Command, RouterContext, RoutingProtocol, Row
from lsrd.core.section import BLANK_IS_EMPTY
from lsrd.core.settings import RouterSettings
from lsrd.errors import BadInput
from lsrd.forwarding.resources import (
    CONTEXTS,
    MAX_RESERVATIONS,
    Shape,
    TreeBranch,
    class_name,
    reservable,
)
from lsrd.services.reservations.settings import Reservation, ReserveRequest
from lsrd.units import rate_text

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
            why = f"{name} is not under `interfaces`; list it there, as in {example}"
            raise AdmissionError(why)
        if (capacity := self._capacities[name]) is None:
            why = f"{name} has no capacity to reserve from; give it one, as in {example}"
            raise AdmissionError(why)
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


class _Grant(NamedTuple):
    rate: int
    origin: str


class Reservations(RoutingProtocol):
    """The reservations from the config and from `lsrd reserve`.

    The service sends no messages. The router's host sets up the queues that `shapes` describes.
    """

    name = "reservations"
    settings_type = Annotated[list[Reservation], Field(max_length=MAX_RESERVATIONS), BLANK_IS_EMPTY]

    def __init__(self, router: RouterContext) -> None:
        self._router = router
        self._host = router.host
        self._settings = router.settings
        self._grants: dict[TreeBranch, _Grant] = {}
        self._contexts: dict[TreeBranch, int] = {}
        self.shapes: dict[str, Shape] = {}
        """The queues that each interface with a capacity needs."""

    @classmethod
    def check_settings(cls, settings: RouterSettings) -> None:
        """Check that the config's reservations fit the capacities of their interfaces."""
        admission = Admission(settings.capacities)
        for number, each in enumerate(settings.section_named(cls.name)):
            try:
                admission.admit(each.branch, each.rate)
            except AdmissionError as refusal:  # a plain ValueError would get no line in the file
                where, cause = (cls.name, number), {"error": refusal}
                error = InitErrorDetails(type="value_error", loc=where, input=each, ctx=cause)
                raise ValidationError.from_exception_data("Settings", [error]) from None

    def start(self) -> None:
        self.on_reload()

    def check_reload(self, settings: RouterSettings) -> None:
        """Raise `BadInput` if a new config leaves no room for the reservations made by command."""
        try:
            _admit(self._grants_for(settings), settings.capacities)
        except AdmissionError as refusal:
            raise BadInput(
                f"the config leaves no room for what `lsrd reserve` has reserved: {refusal}."
                " Release that first, with `lsrd reserve --release`"
            ) from None

    def on_reload(self) -> None:
        self._update(self._grants_for(self._settings))

    def reserve(self, branch: TreeBranch, rate: int | None) -> None:
        """Add or change a reservation, or release it if `rate` is None.

        A refusal changes nothing.
        """
        grants = {each: grant for each, grant in self._grants.items() if each != branch}
        if rate is not None:
            grants[branch] = _Grant(rate, "command")
        elif branch not in self._grants:
            raise BadInput(f"nothing is reserved for {branch}; see `lsrd show reservations`")
        try:
            _admit(grants, self._settings.capacities)
        except AdmissionError as refusal:
            raise BadInput(str(refusal)) from None
        self._update(grants)

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return {"reservations": self._rows}

    def control_commands(self) -> Mapping[str, Command]:
        return {"reserve": Command(ReserveRequest, self._on_command, is_privileged=True)}

    def _on_command(self, request: ReserveRequest, done: Answer, _progress: Answer) -> None:
        branch, rate = request.branch, request.rate
        self.reserve(branch, rate)
        done(f"reserved {rate_text(rate)} for {branch}" if rate else f"released {branch}")

    def _grants_for(self, settings: RouterSettings) -> dict[TreeBranch, _Grant]:
        """Return the config's reservations, then those made by command for other branches."""
        listed = settings.section_named(self.name)
        grants = {each.branch: _Grant(each.rate, "config") for each in listed}
        for branch, grant in self._grants.items():
            if grant.origin == "command":
                grants.setdefault(branch, grant)
        return grants

    def _update(self, grants: dict[TreeBranch, _Grant]) -> None:
        before, self._grants = self._grants, grants
        kept = {branch: each for branch, each in self._contexts.items() if branch in grants}
        used = set(kept.values())
        free = (context for context in CONTEXTS if context not in used)
        self._contexts = {branch: kept.get(branch) or next(free) for branch in grants}
        capacities = {name: each for name, each in self._settings.capacities.items() if each}
        rates: dict[str, dict[int, int]] = {name: {} for name in capacities}
        for branch, grant in grants.items():
            rates[branch.interface][self._contexts[branch]] = grant.rate
        self.shapes = {name: Shape(each, rates[name]) for name, each in capacities.items()}
        self._host.table.set_resources(self._contexts)
        for branch in before | grants:
            if branch not in grants:
                self._host.report("reservation", f"released {branch}")
            elif grants[branch] != before.get(branch):
                rate = rate_text(grants[branch].rate)
                self._host.report("reservation", f"reserved {rate} for {branch}")
                groups = self._router.groups.match(branch.group)
                if branch.source and groups and groups.has_shared_tree:
                    why = "a shared tree knows a source only at its first router; leave it out"
                    self._host.warn("reservation", f"{branch}: {why}")

    def _rows(self) -> Iterator[Row]:
        table = self._host.table
        ways = ((way, entry) for entry in table for way in table.reserved(entry).branches)
        uses = {(way.resource, entry.source) for way, entry in ways}
        trees = Counter(context for context, _ in uses)
        for branch, context in sorted(self._contexts.items(), key=lambda each: each[1]):
            yield {
                "interface": branch.interface,
                "source": branch.source and str(branch.source),
                "group": str(branch.group),
                "rate": self._grants[branch].rate,
                "resource": class_name(context),
                "origin": self._grants[branch].origin,
                "trees": trees[context],
            }


def _admit(grants: Mapping[TreeBranch, _Grant], capacities: Capacities) -> None:
    admission = Admission(capacities)
    for branch, grant in grants.items():
        admission.admit(branch, grant.rate)
