"""Builds the report that `lsrd lab status` prints: a running lab's nodes, links, readiness and
warnings, as plain data that can be written as JSON.
"""

from collections.abc import Iterator
from typing import Any

from lsrd.errors import Failure
from lsrd.forwarding.drops import Drop
from lsrd.lab.lab import Lab
from lsrd.topology.model import Link
from lsrd.units import milliseconds

_FROM_THE_DAEMON = "pid", "dataplane", "blac", "neighbors", "trees"


def status_report(lab: Lab) -> dict[str, Any]:
    broken = lab.broken_links()
    faults = (f"{end} is down or missing, though the lab has not cut it" for end in broken.values())
    return {
        "configs": str(lab.files.configs),
        "logs": str(lab.files.logs),
        "frr": str(lab.files.frr) if lab.frr else None,
        "mqtt": lab.broker and {"node": lab.broker.name, "url": lab.broker.url},
        "not_ready": next(faults, None) or lab.not_ready_reason(),
        "warnings": [*lab.warnings(), *_router_warnings(lab)],
        "nodes": [_node(lab, name) for name in lab.plan.nodes],
        "links": [
            {
                "ends": list(map(str, link.ends)),
                "up": lab.is_up(link) and link not in broken,
                "impairments": list(_impairments(lab, link)),
            }
            for link in lab.links()
        ],
        "relay_pid": lab.impairments.relay and lab.impairments.relay.pid,
    }


def _impairments(lab: Lab, link: Link) -> Iterator[dict[str, object]]:
    """Yield a row for each direction of a link that is impaired, or has dropped frames."""
    for sender, receiver in link.ends, link.ends[::-1]:
        delay, jitter, loss = (figure or 0 for figure in lab.impairments.figures(sender))
        row = {
            "delay_ms": milliseconds(delay),
            "jitter_ms": milliseconds(jitter),
            "loss_percent": round(100 * loss, 9),
            "silent": lab.impairments.is_silent(sender),
            "drops": dict(lab.impairments.drops(sender)),
        }
        if any(row.values()):
            yield {"from": str(sender), "to": str(receiver), **row}


def _node(lab: Lab, name: str) -> dict[str, object]:
    try:
        daemon = lab.ask(name, "show", what="status")
    except Failure:  # it is a host, or its daemon has stopped
        daemon = {}
    row = {"name": name, "role": str(lab.plan.nodes[name].kind), "address": lab.address(name)}
    return row | {key: daemon.get(key) for key in _FROM_THE_DAEMON}


def _router_warnings(lab: Lab) -> Iterator[str]:
    for node in lab.configs:
        try:
            drops = lab.ask(node, "show", what="drops")
        except Failure:
            yield f"no lsrd answers in {node}, so it may forward nothing"
            continue
        if any(row["reason"] == Drop.WRONG_MODE and row["count"] for row in drops):
            yield f"{node} has met a router with other group ranges; its log names them"
