"""Holds the state of one multipoint LSP at this router, as root, transit, bud or leaf.

The LSP records its downstream peers' Mappings, joins toward the root, and derives its forwarding
entries. It follows RFC 6388, section 2.4 for P2MP and section 3.3 for MP2MP. "Upward" means toward
the root of an MP2MP LSP.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from lsrd.forwarding.entry import Action, Address, Branch, Entry, Label, Space
from lsrd.modes.mldp.context import MODE, EntrySet, MldpContext, Problem, Reason
from lsrd.modes.mldp.upstream import LspUpstream
from lsrd.services.ldp.messages import Mapping, Notification, Release, Withdraw
from lsrd.services.ldp.multipoint import MBB_CAPABILITY, MbbStatus, MultipointFec, MultipointType
from lsrd.services.ldp.peer import Peer
from lsrd.services.ldp.status import Status


class LocalUse(NamedTuple):
    """How this router itself uses an LSP, as a leaf: the LANs that get its packets."""

    lans: tuple[str, ...] = ()
    is_by_group: bool = False
    """Whether the LSP carries many groups, of which each LAN wants only some."""


class LspOwner(Protocol):
    """What an LSP needs of its mode."""

    def use_of(self, fec: MultipointFec) -> LocalUse | None:
        """Return how this router uses the LSP, or None if the LSP only passes through."""

    def problem_at_root(self, fec: MultipointFec) -> Problem | None: ...

    def on_lsp_changed(self, lsp: "Lsp") -> None: ...


@dataclass(eq=False, slots=True)
class Child:
    """A downstream peer of an LSP. In the label pool it is the owner of its upward label."""

    peer: Peer
    label: int
    awaits_ack: bool = False
    is_stale: bool = False
    """Whether the peer's session is down, though its kernel may still be forwarding."""
    upward: int | None = None
    """Our label for the packets that the peer sends into an MP2MP LSP."""
    is_upward_advertised: bool = False


class Lsp:
    """One P2MP or MP2MP LSP. `mark` schedules an update, and is called when a route changes."""

    def __init__(
        self,
        context: MldpContext,
        owner: LspOwner,
        fec: MultipointFec,
        mark: Callable[[Iterable["Lsp"]], None],
    ) -> None:
        self.fec = fec
        self.is_root = False
        self.use: LocalUse | None = None
        self.problem: Problem | None = None
        self.children: dict[Peer, Child] = {}
        self.upstream = LspUpstream(context, fec, self.update)
        self.entries = EntrySet(context.host, fec)
        self._context = context
        self._owner = owner
        self._mark = mark
        for address in self._tracked_addresses():
            # `problem` reports a missing route, so the tracker need not warn.
            context.next_hops.track(address, self._on_route_changed, warn=False)

    @property
    def is_wanted(self) -> bool:
        return self.use is not None or bool(self.children) or self._has_stale_branches()

    @property
    def role(self) -> str:
        if self.is_root:
            return "root"
        return "transit" if self.use is None else "bud" if self.branches() else "leaf"

    @property
    def in_label(self) -> int | None:
        """Return the label on packets that come from the root."""
        return self.upstream.active.label if self.upstream.active else None

    def branches(self, excluding: Peer | None = None) -> tuple[Branch, ...]:
        """Return the branches to children. A Mapping from the upstream peer is unused (2.4.1.4)."""
        active = self.upstream.active
        return self._child_branches(excluding, active.peer if active else None)

    def ingress_branches(self, excluding: Peer | None = None) -> tuple[Branch, ...]:
        """Return the branches for a packet that enters the LSP here, or from the excluded child.

        See sections 3.3.1.5 and 8.4.6.
        """
        active = self.upstream.active
        if active and active.upward is not None:
            return *self.branches(excluding), self._context.branch_to(active.peer, active.upward)
        may_send = self.is_root or self.fec.kind is MultipointType.MP2MP
        return self.branches(excluding) if may_send else ()

    def on_mapping(self, peer: Peer, label: int, mbb: MbbStatus | None) -> None:
        child = self.children.setdefault(peer, Child(peer, label))
        if child.label != label and not child.is_stale:  # RFC 5036, appendix A.1.2, LMp.10a
            peer.send(Release((self.fec,), child.label))
        child.label, child.is_stale, child.is_upward_advertised = label, False, False
        child.awaits_ack = mbb is MbbStatus.REQUEST and peer.has(MBB_CAPABILITY)

    def on_withdraw(self, peer: Peer, label: int | None) -> None:
        """Remove a child. Its upward label is freed even without a Release (section 3.3.2.2)."""
        if (child := self.children.get(peer)) and label in (None, child.label):
            self._context.free_label(self.children.pop(peer))

    def on_upward_withdraw(self, peer: Peer, label: int | None) -> None:
        if (element := self.upstream.at(peer)) and label in (None, element.upward):
            element.upward = None

    def on_session_lost(self, peer: Peer, may_return: bool) -> None:
        for element in self.upstream.elements:
            if element.peer is peer:
                element.advertised_at = None
                if not (may_return and element is self.upstream.active):
                    self.upstream.end(element)
        if may_return and (child := self.children.get(peer)):
            child.is_stale = True
        else:
            self.on_withdraw(peer, None)

    def update(self) -> None:
        """Derive the entries, and every message to peers, from the LSP's state."""
        for peer in [each for each in self.children if not each.adjacencies]:
            self.on_withdraw(peer, None)
        self.use = self._owner.use_of(self.fec)
        self.is_root = self._context.is_root(self.fec.root)
        if self.is_wanted and not self.is_root:
            problem = self._join()
        else:
            self.upstream.close()
            problem = self._owner.problem_at_root(self.fec) if self.is_wanted else None
        has_labels = all([self._advertise_upward(child) for child in self.children.values()])  # noqa: C419
        if not (self.entries.replace_all(self._entries()) and has_labels):
            problem = Problem(Reason.NO_ROOM, "there is no room in the table, or no label is free")
        self._set_problem(problem)
        self._owner.on_lsp_changed(self)
        self._acknowledge()

    def close(self) -> None:
        for address in self._tracked_addresses():
            self._context.next_hops.untrack(address, self._on_route_changed)

    def _tracked_addresses(self) -> list[Address]:
        """Return the root, and an in-band LSP's source, whose edge the root must know."""
        return [self.fec.root, self.fec.flow.source] if self.fec.flow else [self.fec.root]

    def _on_route_changed(self) -> None:
        self._mark([self])

    def _has_stale_branches(self) -> bool:
        """Tell whether a stale entry has branches that peers or hosts may still ask for again."""
        active = self.upstream.active
        old = self._context.host.table.stale.get(active.arrival) if active else None
        return bool(old and old.branches)

    def _join(self) -> Problem | None:
        """Join the upstream peer toward the root. Return the problem if that is not possible."""
        active = self.upstream.active
        found = self._context.upstream_of(self.fec, active.peer if active else None)
        if isinstance(found, Peer) and self.use is None and list(self.children) == [found]:
            found = Problem(Reason.LOOP, f"the route leads to {found}, which is the only branch")
        peer = found if isinstance(found, Peer) else None
        onward = (*self._lans(), *self._child_branches(peer)) if self._context.stale else ()
        self.upstream.follow(peer, onward)
        if isinstance(found, Problem):
            return found
        if not (element := self.upstream.newest):
            if self._context.services.ldp.is_recovering:
                return Problem(Reason.NO_SESSION, "its branches have not come back since a restart")
            return Problem(Reason.NO_ROOM, "no label is free")
        return Problem(Reason.REFUSED, f"{found} {element.refusal}") if element.refusal else None

    def _advertise_upward(self, child: Child) -> bool:
        """Give a child its upward label in ordered mode (3.3.1.3). Return False if none is free."""
        active, fec = self.upstream.active, self.fec
        if fec.kind is MultipointType.P2MP or child.is_stale:
            return True
        reaches_the_root = self.is_root or (active and active.upward is not None)
        if active and active.peer is child.peer:
            if child.upward is not None and child.is_upward_advertised:
                child.peer.send(Withdraw((fec.upward,), child.upward))
            self._context.free_label(child)
            child.upward, child.is_upward_advertised = None, False
        elif reaches_the_root and not child.is_upward_advertised:
            onward = *self._lans(), *self.ingress_branches(excluding=child.peer)
            if not self._context.resume_label(fec.upward, child, child.peer, onward):
                return True
            child.upward = self._context.take_label(fec, child)
            if child.upward is None:
                return False
            child.peer.send(Mapping((fec.upward,), child.upward))
            child.is_upward_advertised = True
        return True

    def _acknowledge(self) -> None:
        """Answer make-before-break requests, once the LSP reaches the root (section 8.4.4)."""
        if not (self.is_root or self.upstream.is_settled):
            return
        for peer, child in self.children.items():
            if child.awaits_ack and not child.is_stale and not self.upstream.at(peer):
                child.awaits_ack = False
                status, ack = Status.LDP_MP_STATUS, MbbStatus.ACK
                peer.send(Notification(status, False, mbb=ack, fec=self.fec, label=child.label))

    def _entries(self) -> Iterator[Entry]:
        for element in self.upstream.elements:
            is_inactive = element is self.upstream.inactive
            onward = None if is_inactive else self._child_branches(element.peer)
            yield self._entry(element.label, element.peer, onward)
        for peer, child in self.children.items():
            if child.upward is not None:
                yield self._entry(child.upward, peer, self.ingress_branches(excluding=peer))

    def _entry(self, label: int, sender: Peer, onward: tuple[Branch, ...] | None) -> Entry:
        """Build the entry of one incoming label. With `onward` None, the entry only counts packets.

        An entry cannot both copy a labelled packet and look up its group. So only where there are
        no onward branches is the label popped, which lets each group go to its own LANs.
        """
        use = LocalUse() if onward is None else self.use or LocalUse()
        pops = use.is_by_group and not onward
        branches = () if pops else (*map(Branch, use.lans), *(onward or ()))
        source, group = self.fec.flow or (None, None)
        return Entry(
            Label(Space.UNICAST, label),
            self._context.in_branches_from(sender),
            self._context.host.limit_fan_out(self.fec, branches),
            Action.POP if pops else Action.FORWARD,
            is_an_end=self.use is not None,
            owner=MODE,
            source=source,
            group=group,
        )

    def _lans(self) -> Iterator[Branch]:
        return map(Branch, self.use.lans if self.use else ())

    def _child_branches(self, *excluding: Peer | None) -> tuple[Branch, ...]:
        children = (c for p, c in self.children.items() if p not in excluding and p.adjacencies)
        return tuple(self._context.branch_to(child.peer, child.label) for child in children)

    def _set_problem(self, problem: Problem | None) -> None:
        before, self.problem = self.problem, problem
        if problem != before and self.is_wanted:
            source, group = self.fec.flow or (None, None)
            text = f"is unresolved: {problem.detail}" if problem else "is resolved"
            about = {"lsp": self.fec, "source": source, "group": group}
            reason = problem.reason if problem else None
            self._context.host.report(MODE, f"{self.fec} {text}", **about, reason=reason)
