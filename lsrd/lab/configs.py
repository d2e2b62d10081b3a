"""Derives the config of each lsrd router in a lab, and validates it before anything is built.

To what the topology gives, it adds the defaults that only labs need.
"""

from collections.abc import Mapping
from io import StringIO
from typing import NamedTuple

from ruamel.yaml import YAML

from lsrd.config.document import Document
from lsrd.config.reader import merge_configs, settings_from
from lsrd.config.settings import Settings
from lsrd.forwarding.plane import PlaneLimits
from lsrd.topology.model import NodeKind
from lsrd.topology.plan import Plan

FULL_SIZE_ROUTERS = 16
"""Up to this many routers each get the default table limits. More routers share that total, since
the kernel allocates a router's eBPF maps at once: 8 MiB with the default limits.
"""
LEAST_ENTRIES = 4096


class RouterConfig(NamedTuple):
    """A router's config, both as the document to write and as validated settings."""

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
    """Return the config of every lsrd router by its name, or only that of the node `only`."""
    if plan.nodes_of(NodeKind.FRR):  # run LDP everywhere, so that FRR's ldpd has peers
        defaults = {"ldp": {}, **defaults}
    routers = plan.nodes_of(NodeKind.LSR)
    if len(routers) > FULL_SIZE_ROUTERS:
        entries = max(PlaneLimits().entries * FULL_SIZE_ROUTERS // len(routers), LEAST_ENTRIES)
        defaults = merge_configs(
            {"limits": {"entries": entries, "branches": 2 * entries}}, defaults
        )
    chosen = (node for node in routers if only in (None, node))
    return {node: RouterConfig.of(plan.config(node, **defaults)) for node in chosen}
