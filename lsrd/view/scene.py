"""Builds the JSON data that the page of `lsrd view` draws.

The chart is sent once, and has the nodes, their positions and the links. A scene describes one
moment: the trees, the members, the routers' roles, and the links and daemons that are down.
"""

from collections.abc import Iterable

from lsrd.topology.outline import Outline
from lsrd.view.layout import lay_out
from lsrd.view.router_state import Row
from lsrd.view.trees import NetworkState, find_trees


def chart_of(outline: Outline) -> Row:
    """Return the nodes with their positions, and the links."""
    points = {name: [round(p.real, 3), -round(p.imag, 3)] for name, p in lay_out(outline).items()}
    return {
        "name": outline["name"],
        "nodes": [
            {"name": n["name"], "kind": n["kind"], "id": n["id"], "at": points.get(n["name"])}
            for n in outline["nodes"]
        ],
        "links": [
            [{"node": end["node"], "interface": end["interface"]} for end in ends]
            for ends in outline["links"]
        ],
    }


def scene_of(network: NetworkState, roles: Iterable[tuple[str, str]]) -> Row:
    """Return the scene of one moment. `roles` has router ids, each with a role such as `rp`."""
    cabling, states = network.cabling, network.states
    blacs = {(each.blac, "BLAC") for each in states.values() if each.blac}
    marks = sorted(
        (cabling.routers[address], role.replace("rp", "RP"))
        for address, role in {*blacs, *roles}
        if address in cabling.routers
    )
    # A router knows of members by interface, so on a LAN it is the LAN that is marked.
    members = [
        (cabling.peer(end).node, row["group"])
        for node, state in states.items()
        for row in state.members
        if (end := cabling.ends[node].get(row["interface"]))
    ]
    trees, total = find_trees(network)
    return {
        "down": sorted(network.down),
        "dead": [n for n, kind in cabling.kinds.items() if kind == "lsr" and n not in states],
        "marks": marks,
        "members": members,
        "trees": trees,
        "total": total,
    }
