"""Which label means which tree: the part that the paper's BFT and MFT have in common."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from lsrd.core.host import Host
from lsrd.core.quota import Client, Quota
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Flow, Label
from lsrd.services.blac.messages import Binding
from lsrd.services.blac.settings import BlacSettings


@dataclass(slots=True)
class Row:
    binding: Binding
    assigned: bool
    """From the BLAC; otherwise it was learned from data or from a neighbour."""
    expires: float


class Bindings:
    """A label has one tree. A tree has one assigned label, and for a while may have others.

    Rows age only as the BLAC is heard, so trees outlive it; and never by traffic, since a pruned
    router needs its row to graft.
    """

    def __init__(self, host: Host, settings: BlacSettings, changed: Callable[[Flow], None]) -> None:
        self._host = host
        self._settings = settings
        self._changed = changed
        self._rows: dict[Label, Row] = {}
        self._by_flow: dict[Flow, list[Row]] = {}
        self._learned: Quota[Label] = Quota(lambda: settings.max_labels, "blac.max-labels")
        self._heard = 0.0

    def __iter__(self) -> Iterator[Row]:
        return iter(self._rows.values())

    def __len__(self) -> int:
        return len(self._rows)

    def of(self, flow: Flow) -> list[Row]:
        return self._by_flow.get(flow, [])

    def has_expired(self, binding: Binding) -> bool:
        row = self._rows.get(binding.id)
        return row is not None and row.expires <= self._heard

    def assigned(self, flow: Flow) -> int | None:
        return next((row.binding.label for row in self.of(flow) if row.assigned), None)

    def remaining(self, row: Row) -> float:
        return max(0.0, row.expires - self._heard)

    def assign(self, binding: Binding, lease: float) -> None:
        row = self._rows.get(binding.id)
        if row and row.binding != binding:
            self.remove(row.binding)
            row = None
        if row and row.assigned:
            row.expires = self._heard + lease
            return
        row = row or self._add(binding)
        if row:
            for other in self.of(binding.flow):
                other.assigned = False  # it stays until it ages, for packets still on their way
            self._learned.release(binding.id)
            row.assigned, row.expires = True, self._heard + lease
            self._changed(binding.flow)

    def learn(self, binding: Binding, lease: float, teacher: Client | None = None) -> bool:
        """Add a row on less than the BLAC's word. It never replaces one."""
        if binding.id in self._rows:
            return False
        if not self._learned.take(binding.id, teacher):
            self._host.refuse(Drop.TABLE_FULL, self._learned.refusal(binding, teacher))
            return False
        if not (row := self._add(binding)):
            self._learned.release(binding.id)
            return False
        row.expires = self._heard + lease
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
        """Let time pass, and say which rows have had theirs."""
        self._heard += seconds
        return [row.binding for row in self._rows.values() if row.expires <= self._heard]

    def _add(self, binding: Binding) -> Row | None:
        if len(self._rows) >= self._settings.max_labels:
            self._host.refuse(Drop.TABLE_FULL, f"no room for {binding}; raise blac.max-labels")
            return None
        row = self._rows[binding.id] = Row(binding, False, 0.0)
        self._by_flow.setdefault(binding.flow, []).append(row)
        return row
