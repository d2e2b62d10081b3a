"""What LSPs of both kinds need of their router: labels, next hops, and the rule against loops."""

from collections.abc import Hashable
from ipaddress import IPv4Address
from typing import NamedTuple

from lsrd.core.host import Host
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import IPV4_NULL, LAST_LABEL, Action, Branch, Entry, Label, Space
from lsrd.forwarding.labels import LabelPool
from lsrd.forwarding.prefixes import PrefixMap
from lsrd.services.ldp.discovery import BasicDiscovery
from lsrd.services.ldp.messages import LabelMessage
from lsrd.services.ldp.peer import IMPLICIT_NULL
from lsrd.services.ldp.settings import LdpSettings

OWNER = "ldp"

_UNKNOWN_HOPS = 0


class LabelAttributes(NamedTuple):
    """The attributes that a message carries on from the one that caused it."""

    hop_count: int | None = None
    path: tuple[IPv4Address, ...] = ()
    passed_on: tuple[bytes, ...] = ()


class LspContext:
    def __init__(
        self,
        host: Host,
        settings: LdpSettings,
        discovery: BasicDiscovery,
        pool: LabelPool[Hashable],
    ) -> None:
        self.host = host
        self.settings = settings
        self.discovery = discovery
        self.covering: PrefixMap[bool] = PrefixMap()
        """The prefixes whose packets may be labelled, and which may have narrower ones inside."""
        self.is_recovering = False
        """Whether an earlier daemon's entries forward while peers give their labels again."""
        self._pool = pool
        self._next: int | None = None

    @property
    def null(self) -> int:
        return IPV4_NULL if self.settings.egress_label == "explicit-null" else IMPLICIT_NULL

    @property
    def is_on_request(self) -> bool:
        """Whether a route becomes a FEC only when a mode or a peer asks for it."""
        return self.settings.setup == "on-request"

    @property
    def label_hold_down(self) -> float:
        """Longer than a peer can keep a label whose Withdraw it never got."""
        return 2 * self.settings.keepalive_time

    def switch(self, lsp: Hashable, branch: Branch | None) -> int | None:
        """The LSP's own label, which is swapped for the branch's, or with none is popped."""
        label = self._pool.label_of((OWNER, lsp))
        if label is None:
            # From a random place, so that packets sent to our last run are not misdelivered.
            self._next = self._next or self.host.random.randrange(1, LAST_LABEL // 1000) * 1000
            label = self._pool.take((OWNER, lsp), self._next)
            self._next += 1
        if label is None:
            self.host.refuse(Drop.NO_LABEL, f"no label is free for {lsp}")
            return None
        branches, action = ((branch,), Action.FORWARD) if branch else ((), Action.EXIT)
        entry = Entry(Label(Space.UNICAST, label), None, branches, action, False, owner=OWNER)
        return label if self.host.table.put(entry) else None

    def free(self, lsp: Hashable) -> None:
        if (label := self._pool.label_of((OWNER, lsp))) is not None:
            self.host.table.remove(Label(Space.UNICAST, label))
            self._pool.free((OWNER, lsp), rest=self.label_hold_down)

    def trail(self, cause: LabelMessage | None, is_an_end: bool) -> LabelAttributes:
        """Section 2.8. Without a cause, the count is 1 at an LSP's end, and else not yet known."""
        passed_on = cause.passed_on if cause else ()
        if not self.settings.loop_detection:
            return LabelAttributes(passed_on=passed_on)
        if cause is None:
            return LabelAttributes(1 if is_an_end else _UNKNOWN_HOPS, (self.host.router_id,))
        hops = min(cause.hop_count + 1, 255) if cause.hop_count else _UNKNOWN_HOPS
        return LabelAttributes(hops, (self.host.router_id, *cause.path), passed_on)

    def has_looped(self, message: LabelMessage) -> bool:
        length = max(message.hop_count or 0, len(message.path))
        been_here = self.host.router_id in message.path
        return self.settings.loop_detection and (been_here or length > self.settings.max_hops)
