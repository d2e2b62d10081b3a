"""Decides whether a lab's routers are ready to carry traffic, and says why not if they are not.

They are ready when all expected neighbours are up, the LDP sessions that the modes need are
operational, and no protocol lacks anything that it declares, such as a BLAC (the router elected to
assign domain-wide labels). `lsrd lab up` waits for this.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cache
from itertools import permutations
from typing import Any

from lsrd.config.settings import Settings
from lsrd.errors import BadInput
from lsrd.forwarding.entry import Role
from lsrd.services.blac.settings import BlacSettings
from lsrd.services.ldp.settings import LdpSettings
from lsrd.topology.model import Link
from lsrd.topology.plan import Attachment, Plan
from lsrd.topology.routing import Routing
from lsrd.trees.mode import NEEDS_BLAC, NEEDS_MULTIPOINT_LDP

Show = Callable[[str, str], Any]
"""Asks a node's daemon for a table. It takes the node's name and the table's."""
_NeedsOf = Callable[[str], dict[str, str | None]]
"""Gives what a node's protocols need, each with what it has, or None if that is missing."""


class Readiness:
    """The state to expect of the running routers, given the links that are up.

    A part is a set of routers that are connected by core links. `blocked` are the links that
    carry nothing though they have a carrier. Routes and floods may lead into such a link for good,
    so of the parts beside it only the neighbours on other links are expected.
    """

    def __init__(
        self,
        plan: Plan,
        routing: Routing,
        running: Mapping[str, Settings],
        blocked: Collection[Link] = (),
    ) -> None:
        self._plan = plan
        self._running = running
        self._adjacent: dict[str, list[tuple[Attachment, Attachment]]] = {n: [] for n in running}
        pairs = [
            (near, far)
            for segment in routing.live_segments()
            for near, far in permutations(filter(self._role, segment), 2)
            if near.node != far.node and self._role(near) is self._role(far)
        ]
        for near, far in pairs:
            if self._role(near) is Role.CORE:
                self._adjacent[near.node].append((near, far))
        beside_blocked = {
            port.node
            for segment in plan.segments
            if segment.role is Role.CORE and any(link in blocked for link in segment.links)
            for port in segment.attachments
        }
        self._parts = [part for part in self._find_parts() if beside_blocked.isdisjoint(part)]
        # On an edge, a Hello counts only if there is a route to its sender.
        for near, far in pairs:
            routed = routing.next_hops(near.node, plan.router_ids[far.node])
            if self._role(near) is Role.EDGE and routed:
                self._adjacent[near.node].append((near, far))

    def not_ready_reasons(self, show: Show) -> Iterator[str]:
        """Yield what is still missing. A daemon is queried only when the next reason needs it."""

        @cache
        def needs_of(node: str) -> dict[str, str | None]:
            try:
                return {row["needs"]: row["has"] for row in show(node, "readiness")}
            except BadInput:  # the daemon is of an older release, which always needs a BLAC
                return {NEEDS_BLAC: show(node, "status")["blac"]}

        # Needs such as an election depend on routes, so skip parts whose routes are the user's.
        for part in self._parts:
            if all(self._plan.nodes[node].routed for node in part):
                yield from self._unmet_needs(part, needs_of)
        for node, pairs in self._adjacent.items():
            rows = show(node, "neighbors")
            heard = {(row["interface"], row["router_id"]) for row in rows if row["state"] == "up"}
            for near, far in pairs:
                if (near.name, str(self._plan.router_ids[far.node])) not in heard:
                    yield f"{node} does not hear {far.node} on {near.name}"
        for part in self._parts:
            yield from self._missing_sessions(part, show, needs_of)

    def _missing_sessions(self, part: list[str], show: Show, needs_of: _NeedsOf) -> Iterator[str]:
        """Yield the LDP sessions of a part that are not up, if any mode there needs LSPs."""
        configs = {node: self._running[node] for node in part if self._plan.nodes[node].routed}
        ranges = [each for settings in configs.values() for each in settings.groups.values()]
        has_mldp = any(NEEDS_MULTIPOINT_LDP in needs_of(node) for node in configs)
        if not (has_mldp or any(each.needs_lsps for each in ranges)):
            return
        speakers = [n for n, each in configs.items() if each.section_of(LdpSettings).enabled]
        if has_mldp:  # mLDP starts LDP on every router that it can reach
            speakers = self._with_auto_started(speakers, configs)
        for node in speakers:
            peers = {row["peer"] for row in show(node, "ldp") if row["state"] == "operational"}
            for near, far in self._adjacent[node]:
                is_due = far.node in speakers and self._role(near) is Role.CORE
                if is_due and str(self._plan.router_ids[far.node]) not in peers:
                    yield f"{node} has no LDP session with {far.node}"

    def _with_auto_started(self, speakers: list[str], configs: Mapping[str, Settings]) -> list[str]:
        """Add to the LDP speakers every router on which LDP will start by itself."""
        may_auto_start = {n for n, each in configs.items() if "ldp" not in each.model_fields_set}
        found = list(speakers)
        for node in found:
            for near, far in self._adjacent[node]:
                if (
                    far.node in may_auto_start
                    and far.node not in found
                    and self._role(near) is Role.CORE
                ):
                    found.append(far.node)
        return found

    def _role(self, attachment: Attachment) -> Role | None:
        """Return an interface's role in its router's config, which may override the plan."""
        settings = self._running.get(attachment.node)
        interface = settings.interfaces.get(attachment.name) if settings else None
        return interface.role if interface else None

    def _find_parts(self) -> Iterator[list[str]]:
        seen = set()
        for first in self._running:
            if first not in seen:
                seen.add(first)
                part = [first]
                for node in part:
                    found = {far.node for _, far in self._adjacent[node]} - seen
                    seen |= found
                    part += sorted(found)
                yield part

    def _unmet_needs(self, part: list[str], needs_of: _NeedsOf) -> Iterator[str]:
        """Yield what a part's routers lack. Those that need a BLAC must agree on a live one."""
        rules = {node: self._running[node].section_of(BlacSettings) for node in part}
        electors = [node for node in part if not rules[node].address]
        candidates = {str(self._plan.router_ids[n]): n for n in electors if rules[n].role != "none"}
        first_voter: dict[str, str] = {}
        for node in part:
            needs = needs_of(node)
            missing = (need for need, has in needs.items() if has is None and need != NEEDS_BLAC)
            yield from (f"{node} has no {need}" for need in missing)
            if NEEDS_BLAC not in needs:
                continue
            blac = needs[NEEDS_BLAC]
            if node not in electors:
                if blac is None:
                    yield f"{node} has not taken up its BLAC"
            elif blac in candidates:
                first_voter.setdefault(candidates[blac], node)
                if len(first_voter) > 1:
                    views = (f"{voter} says {choice}" for choice, voter in first_voter.items())
                    yield f"there is more than one BLAC: {', '.join(views)}"
                    return
            elif candidates:
                yield f"{node} still takes {blac} for the BLAC" if blac else f"{node} has no BLAC"
