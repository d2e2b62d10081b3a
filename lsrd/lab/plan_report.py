"""Builds the report that `lsrd lab plan` prints: the interfaces, addresses, routes and configs that
a topology's nodes would get, as plain data that can be written as JSON.
"""

from collections.abc import Mapping
from typing import Any

from lsrd.lab.configs import derive_configs
from lsrd.lab.frr.configs import frr_configs
from lsrd.topology.plan import Attachment, Plan
from lsrd.topology.routing import Routing
from lsrd.units import milliseconds


def plan_report(plan: Plan, defaults: Mapping[str, object]) -> dict[str, Any]:
    routing, configs = Routing(plan), derive_configs(plan, defaults)
    nodes = [
        {
            "name": name,
            "role": str(node.kind),
            "routing": "ospf" if node.ospf else "static" if node.routed else "none",
            "loopbacks": list(map(str, plan.loopbacks(name))),
            "interfaces": list(map(_interface, plan.interfaces[name].values())),
            "routes": [
                {"prefix": str(prefix), "interface": way, "gateway": gateway and str(gateway)}
                for prefix, hops in routing.table(name).items()
                for way, gateway in hops
            ],
            "config": configs[name].document.data if name in configs else None,
            "frr": frr_configs(plan, name),
            "sysctls": {each.path: each.value for each in node.sysctls},
            "commands": list(node.commands),
        }
        for name, node in plan.nodes.items()
    ]
    return {"name": plan.topology.name, "nodes": nodes, "notes": plan.notes}


def _interface(each: Attachment) -> dict[str, object]:
    here = each.node, each.name
    peer = next(end for end in each.link.ends if (end.node, end.interface) != here)
    return {
        "name": each.name,
        "role": str(each.role),
        "addresses": list(map(str, each.every_address)),
        "mac": each.mac.hex(":"),
        "mtu": each.mtu,
        "peer": str(peer),
        "cost": each.link.cost,
        "delay_ms": None if each.link.delay is None else milliseconds(each.link.delay),
    }
