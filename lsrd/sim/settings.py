"""Adapts the routers' settings to the simulator, and notes what it ignores in them."""

from collections.abc import Collection, Iterator, Mapping

from lsrd.config.settings import Settings
from lsrd.core.section import Section
from lsrd.services.ldp.settings import LdpSettings
from lsrd.services.membership.settings import IgmpSettings, MldSettings
from lsrd.topology.model import NodeKind
from lsrd.topology.names import join_names
from lsrd.topology.plan import Plan

LARGE = 64
"""A network with more routers than this has other defaults."""
ON_REQUEST_NOTE = (
    f"with over {LARGE} routers, the simulator makes only the LSPs that trees ask for; set"
    " ldp.setup to control-driven for an LSP to every prefix"
)


class NetworkDefaults:
    """The defaults that depend on the size of the network that these routers make up.

    In a large one, `ldp.setup` is `on-request`, since an LSP from every router to every prefix
    takes quadratic time. That does not apply if any router names a setup or an explicit route, or
    if LDP runs for no multicast mode, since the user then wants the unicast LSPs themselves.
    Multicast Router Discovery is off too. It is for snooping switches, and none is simulated.
    """

    def __init__(self, routers: Collection[Settings]) -> None:
        self._is_large = len(routers) > LARGE
        ldp = [each.section_of(LdpSettings) for each in routers]
        is_chosen = any({"setup", "explicit_routes"} & each.model_fields_set for each in ldp)
        is_needed = any(groups.needs_lsps for each in routers for groups in each.groups.values())
        is_running = any(each.enabled for each in ldp)
        self._is_on_request = self._is_large and not is_chosen and (is_needed or not is_running)
        self.notes = [ON_REQUEST_NOTE] if self._is_on_request and is_running else []

    def applied_to(self, settings: Settings) -> Settings:
        """Change a router's settings in place, where its config has no value, and return them."""
        if self._is_on_request:
            _set_default(settings.section_of(LdpSettings), "setup", "on-request")
        for kind in (IgmpSettings, MldSettings) if self._is_large else ():
            _set_default(settings.section_of(kind), "advertisement_interval", 0.0)
        return settings


def _set_default(section: Section, name: str, value: object) -> None:
    if name not in section.model_fields_set:
        setattr(section, name, value)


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
