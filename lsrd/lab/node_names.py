"""Lets a node's name stand for its address in the commands that run inside a lab.

A lab, or a container's `lsrd node`, writes every node's addresses to a JSON file. Commands such as
`lsrd trace src 239.1.1.1` look names up there. Reading the file imports no library.
"""

import json
import os
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from pathlib import Path
from typing import TYPE_CHECKING

from lsrd.errors import BadInput, Failure

if TYPE_CHECKING:
    from lsrd.topology.plan import Plan

FILE_NAME = "nodes.json"
VARIABLE = "LSRD_NODES"
"""The environment variable with the file's path. `lsrd lab exec` sets it."""
CONTAINER_DIRECTORY = Path("/var/lib/lsrd")
"""Where `lsrd node` writes by default, and so where the file is if the variable is not set."""


def write_node_names(plan: "Plan", path: Path) -> None:
    """Write the addresses of each node, the preferred ones first, under its name and aliases."""
    from lsrd.scenario.lookup import host_interface
    from lsrd.topology.model import NodeKind

    nodes = {}
    for name, node in plan.nodes.items():
        interfaces = list(plan.interfaces[name].values())
        if node.kind is NodeKind.HOST and interfaces:  # the address that it sends streams from
            addresses = host_interface(plan, name).every_address
        else:
            addresses = plan.loopbacks(name) + [a for i in interfaces for a in i.every_address]
        usable = (a.ip for a in addresses if a.version == 4 or not a.ip.is_link_local)
        preferred = [plan.router_ids[name]] if name in plan.router_ids else []
        nodes[name] = [str(each) for each in (*preferred, *usable) if not each.is_loopback]
    aliases = {alias: nodes[name] for alias, name in plan.topology.aliases.items() if name in nodes}
    path.write_text(json.dumps(nodes | aliases))


def read_node_names(path: Path | None = None) -> dict[str, list[str]]:
    """Return each node's addresses, from `path` or the caller's lab. Outside a lab it is empty."""
    path = path or Path(os.environ.get(VARIABLE) or CONTAINER_DIRECTORY / FILE_NAME)
    try:
        return dict(json.loads(path.read_bytes()))
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, TypeError) as error:
        raise Failure(f"{path}: cannot read the lab's node names: {error}") from None


def resolve(text: str, group: object = None) -> IPv4Address | IPv6Address:
    """Return the address that `text` spells, or else that of the node which it names.

    A node's address is IPv6 if `group` is an IPv6 group, and otherwise IPv4.
    """
    with suppress(ValueError):
        return ip_address(text)
    nodes, version = read_node_names(), 6 if ":" in str(group) else 4
    if not nodes:
        raise BadInput(
            f'"{text}" is not an IPv4 or IPv6 address; the name of a node works only inside a lab,'
            " as in `lsrd lab exec NODE lsrd ...`"
        )
    if text not in nodes:
        from lsrd.core.section import closest_match
        from lsrd.topology.names import join_names

        near = closest_match(text, nodes)
        hint = f'did you mean "{near}"?' if near else f"its nodes are {join_names(list(nodes), 20)}"
        raise BadInput(f'"{text}" is neither an address nor a node of this lab; {hint}')
    for address in map(ip_address, nodes[text]):
        if address.version == version:
            return address
    raise BadInput(f"the node {text} has no routable IPv{version} address")
