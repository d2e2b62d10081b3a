"""Exports a network's nodes, links and addresses as JSON data, for `lsrd view` to draw.

Plain data is needed because the view may run in another process than the lab.
"""

from typing import Any

from lsrd.topology.plan import Attachment, Plan

Outline = dict[str, Any]


def outline_of(plan: Plan) -> Outline:
    """Return the network's name, its nodes, and both ends of each link."""
    nodes = [
        {
            "name": name,
            "kind": str(node.kind),
            "id": str(plan.router_ids[name]) if name in plan.router_ids else None,
            "position": node.position,
        }
        for name, node in plan.nodes.items()
    ]
    links = [
        [_end(plan.interfaces[end.node][end.interface]) for end in link.ends]
        for link in plan.topology.links
    ]
    return {"name": plan.topology.name, "nodes": nodes, "links": links}


def _end(each: Attachment) -> dict[str, object]:
    return {
        "node": each.node,
        "interface": each.name,
        "role": str(each.role),
        "mac": each.mac.hex(":"),
        "addresses": [str(address.ip) for address in each.every_address],
    }
