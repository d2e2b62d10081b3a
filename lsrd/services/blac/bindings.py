"""Keeps this router's table of domain-wide labels, and the stream that each is bound to.

Every router has this table, and fills it mainly from the BLAC's Assignments. It is the part that
the BLAC paper's Broadcast and Multicast Forwarding Tables (BFT and MFT) have in common.

The BLAC (Broadcast Label Assignment Center) is the router elected to assign domain-wide labels.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from lsrd.core.host import Host
from lsrd.core.quota import Client, Quota
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Flow, Label
from lsrd.services.blac.messages import Binding
from lsrd.services.blac.settings import BlacSettings


@dataclass(slots=True)
class BindingRow:
    binding: Binding
    assigned: bool
    """Whether the BLAC assigned the label. If not, it was learnt from data or from a neighbour."""
    expires: float


class Bindings:
    """A label is bound to one flow. A flow has one assigned label, and may briefly have others.

    Rows age only while the BLAC's advertisements arrive, so trees survive the BLAC's failure. A
    lack of traffic never removes a row, since a pruned router needs its row to graft.
    """

    def __init__(self, host: Host, settings: BlacSettings, changed: Callable[[Flow], None]) -> None:
        self._host = host
        self._settings = settings
        self._changed = changed
        self._rows: dict[Label, BindingRow] = {}
        self._by_flow: dict[Flow, list[BindingRow]] = {}
        self._learned: Quota[Label] = Quota(lambda: settings.max_labels, "blac.max-labels")
        self._blac_time = 0.0
        """The clock by which rows expire. Only `age` advances it."""

    def __iter__(self) -> Iterator[BindingRow]:
        return iter(self._rows.values())

    def __len__(self) -> int:
        return len(self._rows)

    def of(self, flow: Flow) -> list[BindingRow]:
        """Return the rows of all the labels that a flow has."""
        return self._by_flow.get(flow, [])

    def has_expired(self, binding: Binding) -> bool:
        row = self._rows.get(binding.id)
        return row is not None and row.expires <= self._blac_time

    def assigned(self, flow: Flow) -> int | None:
        """Return the label that the BLAC has assigned to a flow, if any."""
        return next((row.binding.label for row in self.of(flow) if row.assigned), None)

    def remaining(self, row: BindingRow) -> float:
        return max(0.0, row.expires - self._blac_time)

    def assign(self, binding: Binding, lease: float) -> None:
        """Apply an Assignment from the BLAC, which replaces any other binding of the label."""
        row = self._rows.get(binding.id)
        if row and row.binding != binding:
            self.remove(row.binding)
            row = None
        if row and row.assigned:
            row.expires = self._blac_time + lease
            return
        row = row or self._add(binding)
        if row:
            for other in self.of(binding.flow):
                other.assigned = False  # kept until it expires, for packets in flight
            self._learned.release(binding.id)
            row.assigned, row.expires = True, self._blac_time + lease
            self._changed(binding.flow)

    def learn(self, binding: Binding, lease: float, client: Client | None = None) -> bool:
        """Add a binding that did not come from the BLAC, and tell whether it was added.

        It never replaces a row, and it counts against the quota of the `client` that it came from.
        """
        if binding.id in self._rows:
            return False
        if not self._learned.take(binding.id, client):
            self._host.refuse(Drop.TABLE_FULL, self._learned.refusal(binding, client))
            return False
        if not (row := self._add(binding)):
            self._learned.release(binding.id)
            return False
        row.expires = self._blac_time + lease
        self._changed(binding.flow)
        return True

    def remove(self, binding: Binding) -> None:
        row = self._rows.get(binding.id)
        if row and row.binding == binding:
            del self._rows[binding.id]
            self._learned.release(binding.id)
            self._by_flow[binding.flow].remove(row)
            if not self._by_flow[binding.flow]:
                del self._by_flow[binding.flow]
            self._changed(binding.flow)

    def age(self, seconds: float) -> list[Binding]:
        """Advance the table's clock, and return the bindings that have expired."""
        self._blac_time += seconds
        return [row.binding for row in self._rows.values() if row.expires <= self._blac_time]

    def _add(self, binding: Binding) -> BindingRow | None:
        if len(self._rows) >= self._settings.max_labels:
            self._host.refuse(Drop.TABLE_FULL, f"no room for {binding}; raise blac.max-labels")
            return None
        row = self._rows[binding.id] = BindingRow(binding, False, 0.0)
        self._by_flow.setdefault(binding.flow, []).append(row)
        return row
