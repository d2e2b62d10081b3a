"""One multipoint LSP at this router, in whatever role (RFC 6388, sections 2.4 and 3.3)."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from lsrd.forwarding.entry import Action, Address, Branch, Entry, Label, Space
from lsrd.modes.mldp.context import MODE, MldpContext, Problem, UnresolvedReason
from lsrd.modes.mldp.entries import EntrySet
from lsrd.modes.mldp.upstream import Upstream
from lsrd.services.ldp.messages import Mapping, Notification, Release, Withdraw
from lsrd.services.ldp.multipoint import MBB_CAPABILITY, MbbStatus, MultipointFec, MultipointType
from lsrd.services.ldp.peer import Peer
from lsrd.services.ldp.status import Status


class LocalUse(NamedTuple):
    """What this router wants of an LSP for itself."""

    lans: tuple[str, ...] = ()
    is_by_group: bool = False
    """Whether it carries many groups, of which each LAN wants only some."""


class LspOwner(Protocol):
    def use_of(self, fec: MultipointFec) -> LocalUse | None: ...

    def problem_at_root(self, fec: MultipointFec) -> Problem | None: ...

    def on_lsp_changed(self, lsp: "Lsp") -> None: ...


@dataclass(eq=False, slots=True)
class Child:
    """A downstream peer. It owns its upward label in the pool."""

    peer: Peer
    label: int
    awaits_ack: bool = False
    is_stale: bool = False
    """Its daemon has gone, but its kernel may still be forwarding."""
    upward: int | None = None
    """Our label for what it sends into an MP2MP LSP."""
    knows_upward: bool = False


class Lsp:
    def __init__(
        self,
        ground: MldpContext,
        owner: LspOwner,
        fec: MultipointFec,
        mark: Callable[[Iterable["Lsp"]], None],
    ) -> None:
        self.fec = fec
        self.is_root = False
        self.use: LocalUse | None = None
        self.problem: Problem | None = None
        self.children: dict[Peer, Child] = {}
        self.upstream = Upstream(ground, fec, self.update)
        self.entries = EntrySet(ground.host, fec)
        self._ground = ground
        self._owner = owner
        self._mark = mark
        for address in self._tracked():
            ground.next_hops.track(address, self._on_route_changed, warn=False)  # `problem` does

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
        """Of what comes from the root."""
        return self.upstream.active.label if self.upstream.active else None

    def branches(self, but: Peer | None = None) -> tuple[Branch, ...]:
        """Away from the root. The upstream's own Mapping is kept, and not used (2.4.1.4)."""
        active = self.upstream.active
        return self._down(but, active.peer if active else None)

    def outlets(self, but: Peer | None = None) -> tuple[Branch, ...]:
        """Where a packet goes that enters here, or from that child (sections 3.3.1.5, 8.4.6)."""
        active = self.upstream.active
        if active and active.upward is not None:
            return *self.branches(but), self._ground.branch_to(active.peer, active.upward)
        return self.branches(but) if self.is_root or self.fec.kind is MultipointType.MP2MP else ()

    def on_mapping(self, peer: Peer, label: int, mbb: MbbStatus | None) -> None:
        child = self.children.setdefault(peer, Child(peer, label))
        if child.label != label and not child.is_stale:  # RFC 5036, appendix A.1.2, LMp.10a
            peer.send(Release((self.fec,), child.label))
        child.label, child.is_stale, child.knows_upward = label, False, False
        child.awaits_ack = mbb is MbbStatus.REQUEST and peer.has(MBB_CAPABILITY)

    def on_withdraw(self, peer: Peer, label: int | None) -> None:
        """Its upward label goes too, whether or not it releases that (section 3.3.2.2)."""
        if (child := self.children.get(peer)) and label in (None, child.label):
            self._ground.free_label(self.children.pop(peer))

    def on_upward_withdraw(self, peer: Peer, label: int | None) -> None:
        if (acceptor := self.upstream.at(peer)) and label in (None, acceptor.upward):
            acceptor.upward = None

    def on_session_lost(self, peer: Peer, may_return: bool) -> None:
        for acceptor in self.upstream.acceptors:
            if acceptor.peer is peer:
                acceptor.told_at = None
                if not (may_return and acceptor is self.upstream.active):
                    self.upstream.end(acceptor)
        if may_return and (child := self.children.get(peer)):
            child.is_stale = True
        else:
            self.on_withdraw(peer, None)

    def update(self) -> None:
        """Derive the entries, and all that peers are told, from the state. Nothing else does."""
        for peer in [each for each in self.children if not each.adjacencies]:
            self.on_withdraw(peer, None)
        self.use = self._owner.use_of(self.fec)
        self.is_root = self._ground.is_root(self.fec.root)
        if self.is_wanted and not self.is_root:
            problem = self._join()
        else:
            self.upstream.close()
            problem = self._owner.problem_at_root(self.fec) if self.is_wanted else None
        has_labels = all([self._give_upward(child) for child in self.children.values()])  # noqa: C419
        if not (self.entries.become(self._entries()) and has_labels):
            problem = Problem(
                UnresolvedReason.NO_ROOM, "there is no room in the table, or no label is free"
            )
        self._note(problem)
        self._owner.on_lsp_changed(self)
        self._acknowledge()

    def close(self) -> None:
        for address in self._tracked():
            self._ground.next_hops.untrack(address, self._on_route_changed)

    def _tracked(self) -> list[Address]:
        """An in-band root must also know which edge the source is behind."""
        return [self.fec.root, self.fec.flow.source] if self.fec.flow else [self.fec.root]

    def _on_route_changed(self) -> None:
        self._mark([self])

    def _has_stale_branches(self) -> bool:
        """Tell whether an adopted entry has branches that peers or hosts may yet ask for again."""
        active = self.upstream.active
        old = self._ground.host.table.stale.get(active.arrival) if active else None
        return bool(old and old.branches)

    def _join(self) -> Problem | None:
        active = self.upstream.active
        found = self._ground.upstream_of(self.fec, active.peer if active else None)
        if isinstance(found, Peer) and self.use is None and list(self.children) == [found]:
            found = Problem(
                UnresolvedReason.LOOP, f"the route leads to {found}, which is the only branch"
            )
        peer = found if isinstance(found, Peer) else None
        onward = (*self._lans(), *self._down(peer)) if self._ground.stale else ()
        self.upstream.follow(peer, onward)
        if isinstance(found, Problem):
            return found
        if not (acceptor := self.upstream.newest):
            if self._ground.services.ldp.is_recovering:
                return Problem(
                    UnresolvedReason.NO_SESSION, "its branches have not come back since a restart"
                )
            return Problem(UnresolvedReason.NO_ROOM, "no label is free")
        return (
            Problem(UnresolvedReason.REFUSED, f"{found} {acceptor.refusal}")
            if acceptor.refusal
            else None
        )

    def _give_upward(self, child: Child) -> bool:
        """In ordered mode (section 3.3.1.3). False if no label is free."""
        active, fec = self.upstream.active, self.fec
        if fec.kind is MultipointType.P2MP or child.is_stale:
            return True
        if active and active.peer is child.peer:
            if child.upward is not None and child.knows_upward:
                child.peer.send(Withdraw((fec.upward,), child.upward))
            self._ground.free_label(child)
            child.upward, child.knows_upward = None, False
        elif not child.knows_upward and (self.is_root or (active and active.upward is not None)):
            onward = *self._lans(), *self.outlets(but=child.peer)
            if not self._ground.resume_label(fec.upward, child, child.peer, onward):
                return True
            child.upward = self._ground.take_label(fec, child)
            if child.upward is None:
                return False
            child.peer.send(Mapping((fec.upward,), child.upward))
            child.knows_upward = True
        return True

    def _acknowledge(self) -> None:
        """Section 8.4.4."""
        if not (self.is_root or self.upstream.is_settled):
            return
        for peer, child in self.children.items():
            if child.awaits_ack and not child.is_stale and not self.upstream.at(peer):
                child.awaits_ack = False
                status = Status.LDP_MP_STATUS
                peer.send(
                    Notification(status, False, mbb=MbbStatus.ACK, fec=self.fec, label=child.label)
                )

    def _entries(self) -> Iterator[Entry]:
        for acceptor in self.upstream.acceptors:
            is_inactive = acceptor is self.upstream.inactive
            onward = None if is_inactive else self._down(acceptor.peer)
            yield self._entry(acceptor.label, acceptor.peer, onward)
        for peer, child in self.children.items():
            if child.upward is not None:
                yield self._entry(child.upward, peer, self.outlets(but=peer))

    def _entry(self, label: int, sender: Peer, onward: tuple[Branch, ...] | None) -> Entry:
        """One entry cannot both copy a packet and look into it. So only where nothing goes onward
        does each group of a range find its own LANs."""
        use = LocalUse() if onward is None else self.use or LocalUse()
        pops = use.is_by_group and not onward
        branches = () if pops else (*map(Branch, use.lans), *(onward or ()))
        source, group = self.fec.flow or (None, None)
        return Entry(
            Label(Space.UNICAST, label),
            self._ground.ways_from(sender),
            self._ground.host.limit_fan_out(self.fec, branches),
            Action.POP if pops else Action.FORWARD,
            is_leaf=self.use is not None,
            owner=MODE,
            source=source,
            group=group,
        )

    def _lans(self) -> Iterator[Branch]:
        return map(Branch, self.use.lans if self.use else ())

    def _down(self, *but: Peer | None) -> tuple[Branch, ...]:
        children = (each for peer, each in self.children.items() if peer not in but)
        return tuple(
            self._ground.branch_to(c.peer, c.label) for c in children if c.peer.adjacencies
        )

    def _note(self, problem: Problem | None) -> None:
        before, self.problem = self.problem, problem
        if problem != before and self.is_wanted:
            source, group = self.fec.flow or (None, None)
            text = f"is unresolved: {problem.detail}" if problem else "is resolved"
            about = {"lsp": self.fec, "source": source, "group": group}
            reason = problem.reason if problem else None
            self._ground.host.report(MODE, f"{self.fec} {text}", **about, reason=reason)
