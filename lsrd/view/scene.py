"""What the page is told: the network once, and then a scene for each moment."""

from collections.abc import Iterable

from lsrd.topology.outline import Outline
from lsrd.view.layout import lay_out
from lsrd.view.router_state import Row
from lsrd.view.trees import NetworkState, trees_on


def chart_of(outline: Outline) -> Row:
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


def scene_of(ground: NetworkState, centres: Iterable[tuple[str, str]]) -> Row:
    cabling, readings = ground.cabling, ground.readings
    blacs = {(each.blac, "BLAC") for each in readings.values() if each.blac}
    marks = sorted(
        (cabling.routers[address], role.replace("rp", "RP"))
        for address, role in {*blacs, *centres}
        if address in cabling.routers
    )
    # A router knows of members by interface, so on a LAN it is the LAN that is marked.
    members = [
        (cabling.peer(plug).node, row["group"])
        for node, reading in readings.items()
        for row in reading.members
        if (plug := cabling.plugs[node].get(row["interface"]))
    ]
    trees, total = trees_on(ground)
    return {
        "down": sorted(ground.down),
        "dead": [n for n, kind in cabling.kinds.items() if kind == "lsr" and n not in readings],
        "marks": marks,
        "members": members,
        "trees": trees,
        "total": total,
    }
