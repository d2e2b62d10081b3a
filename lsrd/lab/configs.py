"""Each LSR's config, checked before anything is built."""

from collections.abc import Mapping
from dataclasses import replace
from io import StringIO
from typing import NamedTuple

from ruamel.yaml import YAML

from lsrd.config.document import Document
from lsrd.config.reader import merge_configs, settings_from
from lsrd.forwarding.plane import PlaneLimits
from lsrd.router.settings import Settings
from lsrd.scenario.modes import mode_named
from lsrd.scenario.overlays import with_configs
from lsrd.scenario.script import read_scenario
from lsrd.topology.model import NodeKind, Topology
from lsrd.topology.plan import Plan

ROOM = 16
"""So many routers have the default limits. More share that room, as the kernel's maps take their
memory at once: 8 MiB a router."""
LEAST_ENTRIES = 4096


class RouterConfig(NamedTuple):
    document: Document
    settings: Settings

    @staticmethod
    def of(document: Document) -> "RouterConfig":
        return RouterConfig(document, settings_from(document))

    def as_yaml(self) -> str:
        text = StringIO()
        YAML().dump(self.document.data, text)
        return text.getvalue()


def derive_configs(
    plan: Plan, defaults: Mapping[str, object], only: str | None = None
) -> dict[str, RouterConfig]:
    """The config of every LSR, or of `only` that node if it is one."""
    if plan.nodes_of(NodeKind.FRR):  # so that its ldpd has peers
        defaults = {"ldp": {}, **defaults}
    routers = plan.nodes_of(NodeKind.LSR)
    if len(routers) > ROOM:
        entries = max(PlaneLimits().entries * ROOM // len(routers), LEAST_ENTRIES)
        defaults = merge_configs(
            {"limits": {"entries": entries, "branches": 2 * entries}}, defaults
        )
    chosen = (node for node in routers if only in (None, node))
    return {node: RouterConfig.of(plan.config(node, **defaults)) for node in chosen}


def in_mode(plan: Plan, mode: str) -> Topology:
    """Return the plan's topology with every group in one mode, as `lsrd sim --mode` sets it up.

    The config is what a scenario would get that has one stream to the default group and port.
    """
    scenario = read_scenario({"events": [{"stream": "any host"}]})
    if mode_named(mode).range_type and plan.is_dual_stack:
        scenario = scenario.over_ipv6()  # the mode then covers the groups of both families
    scenario = scenario.in_mode(mode, plan.topology)
    noted = replace(plan.topology, notes=(*plan.topology.notes, *scenario.notes))
    return with_configs(noted, scenario.config, {})
