"""Holds what prefix LSPs and explicit LSPs share: the settings, local labels and loop detection.

`LspContext` allocates an LSP's local label and installs its swap or pop entry. It also computes and
checks the Hop Count and Path Vector attributes (RFC 5036, section 2.8).
"""

from collections.abc import Hashable
from ipaddress import IPv4Address
from typing import NamedTuple

from lsrd.core.protocol import RouterContext
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import IPV4_NULL, LAST_LABEL, Action, Branch, Entry, Label, Space
from lsrd.forwarding.prefixes import PrefixMap
from lsrd.services.ldp.discovery import BasicDiscovery
from lsrd.services.ldp.messages import LabelMessage
from lsrd.services.ldp.peer import IMPLICIT_NULL
from lsrd.services.ldp.settings import LdpSettings

OWNER = "ldp"

_UNKNOWN_HOPS = 0


class LabelAttributes(NamedTuple):
    """The attributes that a Label Mapping or Request propagates from the message that caused it."""

    hop_count: int | None = None
    path: tuple[IPv4Address, ...] = ()
    passed_on: tuple[bytes, ...] = ()


class LspContext:
    """The state that all of a router's prefix LSPs and explicit LSPs share."""

    def __init__(self, router: RouterContext, discovery: BasicDiscovery) -> None:
        self.host = router.host
        self.settings = router.settings.section_of(LdpSettings)
        self.discovery = discovery
        self.covering: PrefixMap[bool] = PrefixMap()
        """The prefixes whose packets may be labelled, and which may have more specific prefixes
        inside."""
        self.is_recovering = False
        """Whether the previous daemon's stale entries are forwarding while peers advertise their
        labels again."""
        self._pool = router.labels
        self._next_label: int | None = None

    @property
    def egress_label(self) -> int:
        """The null label that this router advertises for the FECs of which it is the egress."""
        return IPV4_NULL if self.settings.egress_label == "explicit-null" else IMPLICIT_NULL

    @property
    def is_on_request(self) -> bool:
        """Whether a route becomes a FEC only when a mode or a peer requests it."""
        return self.settings.setup == "on-request"

    @property
    def label_hold_down(self) -> float:
        """Seconds before a freed label is reused.

        A peer that missed the Withdraw has dropped the label by then.
        """
        return 2 * self.settings.keepalive_time

    def install_label(self, lsp: Hashable, branch: Branch | None) -> int | None:
        """Install an LSP's local label, to be swapped onto `branch` or, with no branch, popped.

        Return the label, or None if no label or no room in the table is left.
        """
        label = self._pool.label_of((OWNER, lsp))
        if label is None:
            # Start at a random label, so that packets with the previous daemon's labels are not
            # misdelivered.
            start = self._next_label or self.host.random.randrange(1, LAST_LABEL // 1000) * 1000
            label = self._pool.take((OWNER, lsp), start)
            self._next_label = start + 1
        if label is None:
            self.host.refuse(Drop.NO_LABEL, f"no label is free for {lsp}")
            return None
        branches, action = ((branch,), Action.FORWARD) if branch else ((), Action.EXIT)
        entry = Entry(Label(Space.UNICAST, label), None, branches, action, False, owner=OWNER)
        return label if self.host.table.put(entry) else None

    def free(self, lsp: Hashable) -> None:
        """Remove an LSP's entry, and put its local label in hold-down."""
        if (label := self._pool.label_of((OWNER, lsp))) is not None:
            self.host.table.remove(Label(Space.UNICAST, label))
            self._pool.free((OWNER, lsp), rest=self.label_hold_down)

    def attributes_after(self, cause: LabelMessage | None, is_lsp_end: bool) -> LabelAttributes:
        """Return the attributes of a message that is sent because of `cause` (section 2.8).

        Without a cause, the hop count is 1 at an end of the LSP, and unknown elsewhere.
        """
        passed_on = cause.passed_on if cause else ()
        if not self.settings.loop_detection:
            return LabelAttributes(passed_on=passed_on)
        if cause is None:
            return LabelAttributes(1 if is_lsp_end else _UNKNOWN_HOPS, (self.host.router_id,))
        hops = min(cause.hop_count + 1, 255) if cause.hop_count else _UNKNOWN_HOPS
        return LabelAttributes(hops, (self.host.router_id, *cause.path), passed_on)

    def has_looped(self, message: LabelMessage) -> bool:
        """Tell whether loop detection finds this router, or too many hops, in a message."""
        length = max(message.hop_count or 0, len(message.path))
        has_our_id = self.host.router_id in message.path
        return self.settings.loop_detection and (has_our_id or length > self.settings.max_hops)
