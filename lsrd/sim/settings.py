"""Adapts the routers' settings to the simulator, and notes what it ignores in them."""

from collections.abc import Collection, Iterator, Mapping

from lsrd.config.settings import Settings
from lsrd.services.ldp.settings import LdpSettings
from lsrd.topology.model import NodeKind
from lsrd.topology.names import join_names
from lsrd.topology.plan import Plan

MAX_ROUTERS_WITH_ALL_LSPS = 64
"""An LSP from every router to every prefix takes time in proportion to the square of their number.
"""


def makes_lsps_on_request(routers: Collection[Settings]) -> bool:
    """Tell whether a network is so large that `ldp.setup` defaults to `on-request`.

    The default stays as it is if any router names a setup or an explicit route, or if the routers
    run LDP for no multicast mode, since the user then wants the unicast LSPs themselves.
    """
    if len(routers) <= MAX_ROUTERS_WITH_ALL_LSPS:
        return False
    sections = [each.section_of(LdpSettings) for each in routers]
    if any({"setup", "explicit_routes"} & each.model_fields_set for each in sections):
        return False
    is_needed = any(groups.needs_lsps for each in routers for groups in each.groups.values())
    return is_needed or not any(each.enabled for each in sections)


def with_lsps_on_request(settings: Settings) -> Settings:
    """Apply that default to a router's settings, in place."""
    if "setup" not in (ldp := settings.section_of(LdpSettings)).model_fields_set:
        ldp.setup = "on-request"
    return settings


LSPS_ON_REQUEST = (
    f"with over {MAX_ROUTERS_WITH_ALL_LSPS} routers, the simulator makes only the LSPs that trees"
    " ask for; set ldp.setup to control-driven for an LSP to every prefix"
)


def omissions(plan: Plan, settings: Mapping[str, Settings]) -> Iterator[str]:
    """Yield a note for each feature of the topology or configs that the simulator ignores."""
    nodes, routers = plan.nodes.items(), settings.items()
    concerned = {
        "sets no sysctls": [name for name, node in nodes if node.sysctls],
        "runs no exec commands": [name for name, node in nodes if node.commands],
        "runs no FRR, and forwards only unicast": plan.nodes_of(NodeKind.FRR),
        "publishes nothing by MQTT": [name for name, each in routers if each.mqtt.url],
        "serves no metrics": [name for name, each in routers if each.metrics.listen],
        "makes no batches": [name for name, each in routers if each.batching],
        "has a data plane of its own": [
            name
            for name, each in routers
            if each.dataplane != "auto" or each.section_of(LdpSettings).forwarding == "kernel"
        ],
    }
    for what, names in concerned.items():
        if names:
            yield f"{join_names(names)}: the simulator {what}"
