"""Keeps the RP's table of registered sources, and assigns each group its label, L_G.

The table is the LSG (Label for Source and Group) of the shared-tree paper's Table I. The registrar
acknowledges each Register, tells the edge routers whether the group has receivers, and expires
registrations that are not refreshed.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from ipaddress import IPv4Address
from typing import NamedTuple

from lsrd.clock import SoftState
from lsrd.core.protocol import Row
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Branch, Entry, Label, Space, Tunnel
from lsrd.trees.joins.settings import JoinSettings
from lsrd.trees.mode import Services
from lsrd.trees.refresh import longest_hold_time
from lsrd.trees.rendezvous.messages import RegisterAck, RegisterError


class RegisteredSources(NamedTuple):
    """The sources of one group behind one edge router."""

    sources: tuple[Address, ...]
    interface: str | None
    """The interface on which the Register arrived, and on which the data arrives too."""


@dataclass(slots=True)
class _Group:
    label: int
    edges: dict[IPv4Address, RegisteredSources] = field(default_factory=dict)
    wanted: bool = False
    hold_time: float = 0.0
    """The longest hold time of the group's Registers. An edge router may use the label for that
    long."""


class Registrar:
    """One mode's registrations at an RP.

    `changed` is called when a group's sources have changed. The group's label may have changed with
    them.
    """

    def __init__(
        self,
        services: Services,
        settings: JoinSettings,
        mode: str,
        has_receivers: Callable[[Address], bool],
        changed: Callable[[Address], None],
    ) -> None:
        self._services = services
        self._host = services.host
        self._settings = settings
        self._mode = mode
        self._has_receivers = has_receivers
        self._changed = changed
        self._groups: dict[Address, _Group] = {}
        clock = services.host.clock
        self._alive: SoftState[tuple[Address, IPv4Address]] = SoftState(
            clock, lambda key: self.withdraw(*key)
        )
        self._adopted: SoftState[Address] = SoftState(clock, self._end_adoption)

    def __contains__(self, group: Address) -> bool:
        return group in self._groups

    def groups(self) -> list[Address]:
        return list(self._groups)

    def label(self, group: Address) -> int | None:
        return self._groups[group].label if group in self._groups else None

    def senders(self, group: Address) -> dict[IPv4Address, RegisteredSources]:
        """Return the group's registered sources, by edge router."""
        return dict(self._groups[group].edges) if group in self._groups else {}

    def entry(self, group: Address) -> Entry | None:
        """Return the entry for packets that arrive with L_G, without its branches.

        Split horizon is off, since a receiver may be behind the interface that a packet arrived on.
        """
        if (label := self.label(group)) is None:
            return None
        tree = Label(Space.UNICAST, label)
        return Entry(tree, None, split_horizon=False, owner=self._mode, group=group)

    def install_root(
        self, group: Address, branches: Sequence[Branch], peers: Sequence[Tunnel] = ()
    ) -> None:
        """Install the entry for L_G with these branches. It stays while the group has sources."""
        if entry := self.entry(group):
            self._host.install(group, replace(entry, branches=tuple(branches)), peers)

    def adopts(self, entry: Entry) -> bool:
        """Tell whether a stale entry is that of an L_G.

        If so, keep the label until every edge router has had time to refresh its Register.
        """
        group, label = entry.group, entry.id
        is_group_label = isinstance(label, Label) and entry.accepts is None and entry.source is None
        if not (group and is_group_label and group not in self._groups):
            return False
        if (value := self._services.labels.transfer(label, (self._mode, group))) is None:
            return False
        longest = longest_hold_time(self._settings)
        self._groups[group] = _Group(value, wanted=bool(entry.branches), hold_time=longest)
        self._adopted.hold(group, longest)
        return True

    def register(
        self, group: Address, edge: IPv4Address, senders: RegisteredSources, hold_time: float
    ) -> None:
        """Record or refresh an edge router's Register, and acknowledge it."""
        if (group, edge) not in self._alive and len(self._alive) >= self._settings.max_trees:
            why = f"no room for the senders of {group}; raise {self._mode}.max-trees"
            self._host.refuse(Drop.TABLE_FULL, why)
            return
        if not (state := self._groups.get(group) or self._open(group)):
            return
        self._alive.hold((group, edge), hold_time)
        state.hold_time = max(state.hold_time, hold_time)
        if state.edges.get(edge) != senders:
            state.edges[edge] = senders
            self._changed(group)
        self._acknowledge(group, edge)

    def withdraw(self, group: Address, edge: IPv4Address) -> None:
        """Remove an edge router's sources. The group's label is freed with the last of them."""
        self._alive.drop((group, edge))
        if (state := self._groups.get(group)) and state.edges.pop(edge, None):
            self._close_if_unused(group)
            self._changed(group)

    def evict(self, group: Address, retry: float | None = None) -> None:
        """End all of a group's registrations.

        With `retry`, send each edge router a `RegisterError`.
        """
        for edge in self.senders(group):
            self.withdraw(group, edge)
            if retry:
                error = RegisterError(self._host.router_id, edge, self._mode, group, retry)
                self._services.courier.send(error)
        if self._adopted.drop(group):
            self._end_adoption(group)

    def on_receivers_changed(self, group: Address) -> None:
        """Tell the edge routers if the group has gained its first receiver, or lost its last."""
        if (state := self._groups.get(group)) and state.wanted != self._has_receivers(group):
            state.wanted = not state.wanted
            for edge in state.edges:
                self._acknowledge(group, edge)

    def rows(self) -> Iterator[Row]:
        for group, state in self._groups.items():
            for edge, (sources, interface) in state.edges.items():
                for source in sources:
                    in_interface = interface or next(iter(self._host.edges_toward(source)), None)
                    yield lsg_row(self._mode, group, state.label, source, in_interface, edge)

    def _open(self, group: Address) -> _Group | None:
        label = self._host.take_label(group, self._services.labels, (self._mode, group))
        if label is None:
            return None
        self._groups[group] = _Group(label, wanted=self._has_receivers(group))
        return self._groups[group]

    def _end_adoption(self, group: Address) -> None:
        self._close_if_unused(group)
        self._changed(group)

    def _close_if_unused(self, group: Address) -> None:
        if not (self._groups[group].edges or group in self._adopted):
            state = self._groups.pop(group)
            self._host.table.remove(Label(Space.UNICAST, state.label))
            rest = state.hold_time + min(state.hold_time, self._settings.hold_time)
            self._services.labels.free((self._mode, group), rest)

    def _acknowledge(self, group: Address, edge: IPv4Address) -> None:
        state, us = self._groups[group], self._host.router_id
        ack = RegisterAck(us, edge, self._mode, group, state.label, state.wanted)
        self._services.courier.send(ack)


def lsg_row(
    owner: str, group: Address, label: int, source: Address, in_interface: str | None, edge: Address
) -> Row:
    """Return the row of `lsrd show lsg` for one registered source."""
    return {
        "in_interface": in_interface,
        "in_label": label,
        "source": str(source),
        "group": str(group),
        "upstream": str(edge),
        "owner": owner,
    }
