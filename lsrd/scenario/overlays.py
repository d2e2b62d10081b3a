"""Merges the config keys that a scenario or a Python caller gives into a topology's routers."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from lsrd.config.document import Document
from lsrd.config.plain_data import to_plain_data
from lsrd.config.reader import apply_overlay, merge_configs
from lsrd.errors import BadInput
from lsrd.topology.model import NodeKind, Topology

ConfigData = Mapping[str, Any]


def with_configs(
    topology: Topology, config: ConfigData, routers: Mapping[str, ConfigData]
) -> Topology:
    """Return the topology with extra config keys for its routers.

    `config` is for all routers, and a router's own config file overrides it. `routers` has keys by
    router name, which override both.
    """
    config, given = to_plain_data(config), to_plain_data(routers)
    if not isinstance(config, dict) or not isinstance(given, dict):
        raise BadInput("config and routers are each a mapping of keys to values")
    routers = {}
    for alias, keys in given.items():
        name = topology.name_of(alias)
        if not isinstance(keys, dict):
            raise BadInput(f'the config of "{alias}" must be a mapping of keys to values')
        routers[name] = merge_configs(routers.get(name, {}), keys)
        if name not in topology.nodes or topology.nodes[name].kind is not NodeKind.LSR:
            raise BadInput(f'{topology.name} has no lsrd router "{name}" to configure')
    nodes = dict(topology.nodes)
    for name, node in nodes.items():
        if node.kind is NodeKind.LSR and (config or name in routers):
            own = apply_overlay(config, node.overlay or Document(f"the config of {name}", {}, {}))
            data = merge_configs(own.data, routers.get(name, {}))
            nodes[name] = replace(node, overlay=replace(own, data=data))
    return replace(topology, nodes=nodes)
