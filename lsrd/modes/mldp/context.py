"""Provides what every multipoint LSP needs from its router.

That is label allocation, the choice of the upstream LDP peer toward a root, the links to and from a
peer, and the installing of entries. The module also lists the reasons why an LSP may be unresolved.
Section numbers are those of RFC 6388.
"""

from collections.abc import Collection, Hashable, Iterable, Iterator
from enum import StrEnum
from typing import NamedTuple
from zlib import crc32

from lsrd.core.host import Host
from lsrd.forwarding.entry import Address, Branch, Entry, InBranch, TreeId
from lsrd.modes.mldp.settings import MldpSettings
from lsrd.modes.mldp.stale import StaleLspEntries, accepts_from
from lsrd.services.ldp.multipoint import MultipointFec, MultipointType
from lsrd.services.ldp.peer import Adjacency, Peer
from lsrd.services.ldp.status import capability_name
from lsrd.trees.mode import Services

MODE = "mldp"

_PDU_OVERHEAD = 74
"""The most bytes in a PDU besides the opaque value, as in an MBB Notification with an IPv6 root."""


class Reason(StrEnum):
    """Why an LSP is unresolved, in the fixed words of `lsrd show mldp`."""

    NO_ROOT = "no-root"
    NO_ROUTE = "no-route"
    NO_SESSION = "no-session"
    NO_ADDRESS = "no-address"
    NO_CAPABILITY = "no-capability"
    TOO_LONG = "too-long"
    LOOP = "loop"
    REFUSED = "refused"
    NO_ROOM = "no-room"
    NO_SOURCE = "no-source"
    WRONG_MODE = "wrong-mode"


class Problem(NamedTuple):
    """Why an LSP is unresolved: a fixed word, and a sentence for the user."""

    reason: Reason
    detail: str


class MldpContext:
    """The services, settings and stale entries that all the parts of mLDP share."""

    def __init__(self, services: Services, settings: MldpSettings) -> None:
        self.services = services
        self.host = services.host
        self.next_hops = services.next_hops
        self.settings = settings
        self.stale = StaleLspEntries()

    def take_label(self, fec: object, owner: Hashable) -> int | None:
        return self.host.take_label(fec, self.services.labels, owner)

    def resume_label(
        self, fec: MultipointFec, owner: Hashable, sender: Peer, onward: Collection[Branch]
    ) -> bool:
        """Give `owner` the label that the previous daemon advertised to `sender`, if there is one.

        Return False if it is too early to tell, because the peers whose labels would identify this
        LSP's entry have not advertised them again. A new label would cut those peers off.
        """
        if not self.stale or self.services.labels.label_of(owner) is not None:
            return True
        ways, entries = self.in_branches_from(sender), self.stale.of_lsp(fec.flow, onward)
        if old := next((each for each in entries if accepts_from(each, ways)), None):
            self.stale.remove(old)
            self.services.labels.transfer(old.id, owner)
            return True
        if entries and fec.kind is not MultipointType.MP2MP_UP:
            # The route to the root has moved, and both paths would deliver.
            for each in entries:
                self.stale.remove(each)
                self.host.table.remove(each.id)
            return True
        may_cut_off = fec.flow is None and self.stale.may_serve_others(ways, onward)
        return not (may_cut_off and self.services.ldp.is_recovering)

    def free_label(self, owner: Hashable) -> None:
        self.services.labels.free(owner, rest=self.services.ldp.label_hold_down)

    def is_root(self, root: Address) -> bool:
        """Tell whether a root address is this router's, or that of a host behind one of its edges.

        The second case is needed because freeRtr names the source itself as the root.
        """
        route = self.next_hops.resolve(root)
        return route.is_local or bool(route.edges)

    def upstream_of(self, fec: MultipointFec, present: Peer | None) -> Peer | Problem:
        """Choose the upstream peer by section 2.4.1.1, which hashes among equal-cost peers.

        While one of those peers restarts and its kernel still forwards, every LSP stays with its
        `present` upstream.
        """
        route = self.next_hops.resolve(fec.root)
        hops = [hop for hop in route.hops if hop.interface in self.host.interfaces]
        if not hops:
            return Problem(Reason.NO_ROUTE, f"no route to {fec.root} by any of lsrd's interfaces")
        adjacencies = [each for each in route.adjacent if isinstance(each, Adjacency)]
        ways = [each for each in adjacencies if each.peer.is_up]
        is_restarting = any(a.peer.keeps_forwarding and not a.peer.is_up for a in adjacencies)
        if is_restarting and present and any(each.peer is present for each in adjacencies):
            if present.is_up:
                return present
            if present.keeps_forwarding:
                return Problem(Reason.NO_SESSION, f"{present} is restarting")
        if self.stale and self.services.ldp.is_recovering and len(ways) < len(hops):
            # The first session to come back must not attract the LSPs of the others.
            return Problem(Reason.NO_SESSION, "not every next hop has its LDP session back yet")
        peers = sorted({each.peer for each in ways}, key=lambda peer: peer.id)
        if not peers:
            interface, gateway = hops[0]
            why = f"the next hop {gateway or fec.root} is in no peer's Address list"
            if not any(each.peer.is_up for each in self.services.ldp.on_link(interface)):
                return Problem(Reason.NO_SESSION, f"{why}, since {interface} has no LDP session")
            if route.adjacent:
                return Problem(Reason.NO_SESSION, f"{why}, since that router has no LDP session")
            return Problem(Reason.NO_ADDRESS, why)
        capable = [peer for peer in peers if not why_unsendable(peer, fec)]
        if not capable and (problem := why_unsendable(peers[0], fec)):
            return problem
        return capable[crc32(fec.opaque) % len(capable)]

    def branch_to(self, peer: Peer, label: int) -> Branch:
        """Return the branch to a peer, on a link that the route to it uses (section 2.4.1.2)."""
        links = list(peer.adjacencies.values())
        if len(links) > 1:
            routed = {hop.interface for hop in self.next_hops.resolve(peer.transport).hops}
            links.sort(key=lambda link: (link.interface not in routed, link.interface))
        return links[0].branch(label)

    def in_branches_from(self, peer: Peer) -> tuple[InBranch, ...]:
        """Return an in-branch for each link to a peer, since it may send on any of them.

        On a point-to-point link, any source MAC is accepted.
        """
        return tuple(
            InBranch(name, None if self._is_point_to_point(name) else link.mac)
            for name, link in peer.adjacencies.items()
        )

    def _is_point_to_point(self, interface: str) -> bool:
        has_one_peer = len(self.services.ldp.on_link(interface)) == 1
        return has_one_peer and self.services.neighbors.is_point_to_point(interface)


class EntrySet:
    """A few forwarding entries that are replaced together. `tree` names them in warnings."""

    def __init__(self, host: Host, tree: object) -> None:
        self._host = host
        self._tree = tree
        self._entries: dict[TreeId, Entry] = {}

    def __iter__(self) -> Iterator[Entry]:
        return iter(self._entries.values())

    def replace_all(self, entries: Iterable[Entry]) -> bool:
        """Install these entries, then remove the others. Return False if any did not fit."""
        wanted, before, table = list(entries), self._entries, self._host.table
        self._entries = {each.id: each for each in wanted if self._host.install(self._tree, each)}
        for tree, entry in before.items():
            # Leave an entry that another mode has since replaced.
            if tree not in self._entries and table.get(tree) == entry:
                table.remove(tree)
        return len(self._entries) == len(wanted)


def why_unsendable(peer: Peer, fec: MultipointFec) -> Problem | None:
    """Return why a peer must not be sent this FEC (sections 2.1 and 3.1), or None if it may be."""
    if not (peer.session and peer.has(fec.kind.capability)):
        name = capability_name(fec.kind.capability)
        return Problem(Reason.NO_CAPABILITY, f"{peer} has not announced the {name} capability")
    if len(fec.opaque) + _PDU_OVERHEAD > peer.session.max_pdu:
        return Problem(Reason.TOO_LONG, f"the opaque value does not fit the PDUs of {peer}")
    return None
