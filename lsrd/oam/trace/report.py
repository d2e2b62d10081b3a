"""Builds the result of a trace, which is the object that `lsrd trace --json` prints.

To the findings about the path it adds packet loss between hops, and the reasons why hosts on this
router's own LANs would not get the stream.
"""

from collections.abc import Iterator, Mapping, Sequence
from ipaddress import IPv4Address
from itertools import pairwise

from lsrd.core.group_range import DENY
from lsrd.core.protocol import Row
from lsrd.forwarding.entry import LIMITED_BROADCAST, Flow, Role
from lsrd.oam.trace.findings import Cause, Finding, HopSamples
from lsrd.oam.trace.messages import TraceReply, UpstreamKind
from lsrd.services.membership.messages import native_version
from lsrd.services.membership.policy import Refusal
from lsrd.services.membership.querier import Querier
from lsrd.trees.mode import Services

_STOPS = Cause.IDLE, Cause.TTL, Cause.NO_BLAC, Cause.NO_LSP, Cause.DENIED
"""The causes that stop all of the source's packets. A shared tree may still carry other sources."""
_DEAD_ENDS = Cause.NO_ROUTE, Cause.NO_EDGE, Cause.UNRESOLVED, Cause.DEAD_DAEMON, Cause.NOT_LSRD
_LATE_PACKETS, _LATE_SHARE = 2, 0.02
"""This many packets, plus this share of all, may still be queued when a router counts."""


def report(
    services: Services,
    interval: float,
    hops: Sequence[HopSamples],
    findings: Sequence[Finding],
    edges_down: Sequence[str],
    reasons: Mapping[IPv4Address, str],
) -> Row:
    """Return the result of a trace. `reasons` has the text of each router's `TraceReason`."""
    here, last = hops[0].now, hops[-1].now
    if reasons.get(last.router, "").startswith(Refusal.ALLOW_SENDS):
        text = f"drops the stream as it comes in: {reasons[last.router]}"
        findings = [Finding(len(hops) - 1, last.router, Cause.DENIED, text)]
    rows = []
    for finding in findings:
        rows.append(_finding_row(finding))
        if finding.cause is Cause.DENIED:
            rows[-1]["rule"] = str(Refusal.DENY if last.mode == DENY else Refusal.ALLOW_SENDS)
        if finding.cause is Cause.NOT_LSRD:
            rows[-1] |= _exchange_with_upstream(last)
        if finding.cause in _DEAD_ENDS and last.router in reasons:
            rows[-1]["reason"] = f"at {last.router}, {reasons[last.router]}"
    ours = None if here.mode == DENY else _delivery_fault(services, here, edges_down)
    has_no_member = ours is not None and ours.cause is Cause.NO_MEMBER
    ignored = list(_ignored_joins(services, here, has_no_member))
    if ours and not (ignored and has_no_member):
        rows.append(_finding_row(ours))
    return {
        "source": str(here.source),
        "group": str(here.group),
        "interval": interval,
        "arrives": bool(hops[0].packets) and not any(each.cause in _STOPS for each in findings),
        "hops": [_hop_row(number, hop) for number, hop in enumerate(hops)],
        "findings": rows + ignored,
        "losses": list(_losses(hops)),
    }


def _finding_row(finding: Finding) -> Row:
    hop, router, cause, text = finding
    return {"hop": hop, "router": router and str(router), "cause": str(cause), "text": text}


def _losses(hops: Sequence[HopSamples]) -> Iterator[Row]:
    """Yield each router that receives some, but clearly not all, of its upstream's packets."""
    if hops[0].now.is_two_way:  # a parent also counts the packets that its child sends up
        return
    on_tree = [(n, hop) for n, hop in enumerate(hops) if not hop.now.is_transit]
    for (number, hop), (_, above) in pairwise(on_tree):
        least = above.packets * (1 - _LATE_SHARE) - _LATE_PACKETS
        if hop.is_steady and above.is_steady and 0 < hop.packets < least:
            counts = {"sent": above.packets, "received": hop.packets}
            yield {"hop": number, "router": str(hop.now.router), **counts}


def _ignored_joins(services: Services, here: TraceReply, has_no_member: bool) -> Iterator[Row]:
    """Yield a finding for each edge interface on which a join of the group was ignored.

    If no edge has a member, those on which `allow-joins` would ignore a join are listed too.
    """
    flow, membership = Flow(here.source, here.group), services.membership
    wanting = membership.interfaces_wanting(flow)
    inward = services.next_hops.resolve(flow.source).edges
    lists_all = has_no_member or flow.group == LIMITED_BROADCAST  # nobody joins a broadcast
    for name in services.host.interfaces:
        reason = None if name in wanting else membership.refusal(name, flow.group)
        is_forbidden = membership.policy.join_refusal(name, flow.group) is Refusal.ALLOW_JOINS
        if is_forbidden and (reason or (lists_all and name not in inward)):
            text = f"delivers nothing to {name}: its allow-joins does not list {flow.group}"
            finding = Finding(0, here.router, Cause.DENIED, text)
            yield _finding_row(finding) | {"interface": name, "rule": str(Refusal.ALLOW_JOINS)}
        elif reason and not reason.is_denial:
            why = _why_ignored(reason, membership.link(name, flow.group.version), flow)
            text = f"ignores a join of {flow.group} on {name}: {why}"
            finding = Finding(0, here.router, Cause.NO_MEMBER, text)
            yield _finding_row(finding) | {"interface": name, "ignored": str(reason)}


def _why_ignored(reason: Refusal, link: Querier | None, flow: Flow) -> str:
    section = "igmp" if flow.group.version == 4 else "mld"
    if reason is Refusal.BOUNDARY:
        return "that interface is a boundary for the group's scope"
    if reason is Refusal.LIMIT:
        return f"the link is at a limit; raise {section}.max-groups, or the limits on sources"
    protocol = f"{section.upper()}v"
    text = (
        "this group needs a source, and the join names none; without ssm-map,"
        f" the host must ask for {flow.source} by {protocol}{native_version(3, flow.group)}"
    )
    if link and link.version < 3:
        older = f"{protocol}{native_version(link.version, flow.group)}"
        text += f", which it cannot while {link.elected} sends {older} queries"
    return text


def _delivery_fault(services: Services, here: TraceReply, down: Sequence[str]) -> Finding | None:
    """Explain why no host on this router's LANs would get the stream, even if it arrived."""
    host, flow = services.host, Flow(here.source, here.group)
    inward = services.next_hops.resolve(flow.source).edges
    edges = [n for n, each in host.interfaces.items() if each.role is Role.EDGE and n not in inward]
    wanting = services.membership.interfaces_wanting(flow)
    if flow.group == LIMITED_BROADCAST:
        wanting = [n for n in edges if not services.membership.policy.join_refusal(n, flow.group)]
    members = [each for each in edges if each in wanting]
    if here.out_interface in edges or set(members) & set(services.neighbors.lans):
        return None
    if down and not members:
        text = f"has no member, and {', '.join(down)} is down"
        return Finding(0, here.router, Cause.NO_MEMBER, text)
    if members:
        text = f"has a member on {members[0]}, but another router delivers there; trace from it"
        return Finding(0, here.router, Cause.NOT_ELECTED, text)
    if others := [each for each in services.membership.interfaces_in(flow.group) if each in edges]:
        text = f"has members of {flow.group} on {', '.join(others)}, but none wants {flow.source}"
        return Finding(0, here.router, Cause.NO_MEMBER, text)
    if edges:
        text = f"has no member on {', '.join(edges)}: no host has asked for {flow}"
        return Finding(0, here.router, Cause.NO_MEMBER, text)
    if here.out_interface or not here.has_entry:
        return None
    return Finding(0, here.router, Cause.NO_MEMBER, "has no member behind it")


def _hop_row(number: int, hop: HopSamples) -> Row:
    now = hop.now
    return {
        "hop": number,
        "router": str(now.router),
        "mode": None if now.is_transit else now.mode,
        "in_interface": now.in_interface or None,
        "in_label": now.in_label,
        "out_interface": now.out_interface or None,
        "out_labels": now.out_labels,
        "packets": now.packets if now.has_entry else None,
        "new_packets": hop.packets if now.has_entry else None,
    }


def _exchange_with_upstream(below: TraceReply) -> Row:
    """Describe what the last router has exchanged with an upstream router that is not lsrd.

    An entry accepts packets from such a router only while Joins are being sent to it.
    """
    speaks_pim = below.above is UpstreamKind.PLAIN_PIM
    is_joined = speaks_pim and below.has_entry and not (below.is_flooded or below.is_tunnelled)
    return {
        "sent": {"join": is_joined, "label": below.in_label if is_joined else None},
        "received": {"hello": speaks_pim, "packets": below.packets},
    }
