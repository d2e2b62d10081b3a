"""When a domain is ready: its adjacencies are up, and each connected part agrees on a BLAC."""

from collections.abc import Callable, Iterator, Mapping
from itertools import permutations
from typing import Any

from lsrd.forwarding.entry import Role
from lsrd.router.settings import Settings
from lsrd.topology.plan import Attachment, Plan
from lsrd.topology.routing import Routing

Show = Callable[[str, str], Any]
"""Asks a node's daemon for a table."""


class Readiness:
    """What to expect of the routers that run, over the links that are up."""

    def __init__(self, plan: Plan, routing: Routing, running: Mapping[str, Settings]) -> None:
        self._plan = plan
        self._running = running
        self._adjacent: dict[str, list[tuple[Attachment, Attachment]]] = {n: [] for n in running}
        pairs = [
            (near, far)
            for wire in routing.live_segments()
            for near, far in permutations(filter(self._role, wire), 2)
            if near.node != far.node and self._role(near) is self._role(far)
        ]
        for near, far in pairs:
            if self._role(near) is Role.CORE:
                self._adjacent[near.node].append((near, far))
        self._parts = list(self._find_parts())
        for near, far in pairs:  # on an edge, a Hello counts only from a router that is routed
            routed = routing.next_hops(near.node, plan.router_ids[far.node])
            if self._role(near) is Role.EDGE and routed:
                self._adjacent[near.node].append((near, far))

    def not_ready_reasons(self, show: Show) -> Iterator[str]:
        """What is still missing. It asks no more than it must to find the next thing."""
        for part in self._parts:
            yield from self._disagreements(part, show)
        for node, pairs in self._adjacent.items():
            rows = show(node, "neighbors")
            heard = {(row["interface"], row["router_id"]) for row in rows if row["state"] == "up"}
            for near, far in pairs:
                if (near.name, str(self._plan.router_ids[far.node])) not in heard:
                    yield f"{node} does not hear {far.node} on {near.name}"
        for part in self._parts:
            yield from self._missing_sessions(part, show)

    def _missing_sessions(self, part: list[str], show: Show) -> Iterator[str]:
        """Only where a mode needs LSPs."""
        configs = {node: self._running[node] for node in part if self._plan.nodes[node].routed}
        ranges = [each for settings in configs.values() for each in settings.groups.values()]
        has_mldp = any(each.mode == "mldp" for each in ranges) or any(
            settings.of_mode("mldp").needs_ldp for settings in configs.values()
        )
        if not (has_mldp or any(each.needs_lsps for each in ranges)):
            return
        speakers = [n for n, each in configs.items() if each.ldp.enabled]
        if has_mldp:  # it starts LDP wherever it can get to
            speakers = self._summoned(speakers, configs)
        for node in speakers:
            peers = {row["peer"] for row in show(node, "ldp") if row["state"] == "operational"}
            for near, far in self._adjacent[node]:
                is_due = far.node in speakers and self._role(near) is Role.CORE
                if is_due and str(self._plan.router_ids[far.node]) not in peers:
                    yield f"{node} has no LDP session with {far.node}"

    def _summoned(self, speakers: list[str], configs: Mapping[str, Settings]) -> list[str]:
        willing = {n for n, each in configs.items() if "ldp" not in each.model_fields_set}
        found = list(speakers)
        for node in found:
            for near, far in self._adjacent[node]:
                if far.node in willing and far.node not in found and self._role(near) is Role.CORE:
                    found.append(far.node)
        return found

    def _role(self, attachment: Attachment) -> Role | None:
        """By the config, which may overrule the plan."""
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

    def _disagreements(self, part: list[str], show: Show) -> Iterator[str]:
        if not all(self._plan.nodes[node].routed for node in part):
            return  # an election follows routes, and these are the user's to make
        electors = [node for node in part if not self._running[node].blac.address]
        candidates = {
            str(self._plan.router_ids[node]): node
            for node in electors
            if self._running[node].blac.role != "none"
        }
        backers: dict[str, str] = {}
        for node in part:
            blac = show(node, "status")["blac"]
            if node not in electors:
                if blac is None:
                    yield f"{node} has not taken up its BLAC"
            elif blac in candidates:
                backers.setdefault(candidates[blac], node)
                if len(backers) > 1:
                    views = (f"{backer} says {choice}" for choice, backer in backers.items())
                    yield f"there is more than one BLAC: {', '.join(views)}"
                    return
            elif candidates:
                yield f"{node} still takes {blac} for the BLAC" if blac else f"{node} has no BLAC"
