"""Notes on what a topology or a config asks for that only real machines can do."""

from collections.abc import Iterator, Mapping

from lsrd.router.settings import Settings
from lsrd.topology.model import NodeKind
from lsrd.topology.names import join_names
from lsrd.topology.plan import Plan


def omissions(plan: Plan, settings: Mapping[str, Settings]) -> Iterator[str]:
    nodes, routers = plan.nodes.items(), settings.items()
    concerned = {
        "sets no sysctls": [name for name, node in nodes if node.sysctls],
        "runs no exec commands": [name for name, node in nodes if node.commands],
        "runs no FRR, and forwards only unicast": plan.nodes_of(NodeKind.FRR),
        "publishes nothing by MQTT": [name for name, each in routers if each.mqtt.url],
        "has a data plane of its own": [
            name
            for name, each in routers
            if each.dataplane != "auto" or each.ldp.forwarding == "kernel"
        ],
    }
    for what, names in concerned.items():
        if names:
            yield f"{join_names(names)}: the simulator {what}"
