"""Prepares the topology and the scenario for a run of `lsrd sim` or `lsrd lab run`.

It reads both, adds hosts to a topology that has none, generates a scenario if none is given, and
applies the options `--mode`, `--rp`, `--metric` and `--ipv6`.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from random import Random
from typing import Any

from lsrd import traffic
from lsrd.config.document import Document
from lsrd.errors import BadInput
from lsrd.scenario.modes import mode_named
from lsrd.scenario.network import whole_in_range
from lsrd.scenario.options import (
    in_mode,
    over_ipv6,
    with_rp,
    with_sources_named,
    with_workload_drawn,
)
from lsrd.scenario.overlays import ConfigData, with_configs
from lsrd.scenario.script import Scenario, read_scenario
from lsrd.topology.hosts import largest_connected_hosts, with_hosts
from lsrd.topology.metric import with_metric
from lsrd.topology.model import NodeKind, Topology
from lsrd.topology.plan import Plan
from lsrd.topology.read import TopologySource, read_topology

DEFAULT_MEMBERS = 10


def set_up_run(
    topology: Topology | TopologySource,
    scenario: str | Path | Mapping[str, Any] | Document | None,
    *,
    seed: int,
    mode: str | None,
    members: int | None,
    hosts: int | None,
    ipv6: bool = False,
    rp: str | None = None,
    metric: str | None = None,
    name_sources: bool = False,
) -> tuple[Topology, Scenario]:
    """Return the topology with the scenario's configs, and the given or generated scenario."""
    members = None if members is None else whole_in_range("members", members)
    hosts = None if hosts is None else whole_in_range("hosts", hosts)
    if not isinstance(topology, Topology):
        topology = read_topology(topology, hosts)
        hosts = None if hosts is None else 0  # the reader has added them
    if not any(node.kind is NodeKind.HOST for node in topology.nodes.values()):
        topology = with_hosts(topology, hosts)
    topology = with_metric(topology, metric)
    if scenario is None:
        script = _seeded_scenario(topology, seed, members, mode)
    elif members is not None:
        raise BadInput("a scenario names its own members, so leave out --members")
    else:
        script = read_scenario(scenario)
    if ipv6 and mode and mode_named(mode).carries_broadcasts:
        raise BadInput("IPv6 has no broadcast; leave out --ipv6, or choose another --mode")
    if ipv6:
        script = over_ipv6(script)
    script = with_workload_drawn(script, topology, seed, mode)
    script = _in_mode(with_sources_named(script) if name_sources else script, topology, mode, rp)
    return script.applied_to(topology), script


def topology_in_mode(
    topology: Topology, mode: str | None, rp: str | None = None, config: ConfigData | None = None
) -> Topology:
    """Return the topology with a config for all routers, and with every group in one mode.

    The routers get what they would from a scenario with one stream to the default group and port.
    """
    if not mode and rp is None:
        return with_configs(topology, config or {}, {})
    script = read_scenario({"config": config, "events": [{"stream": "any host"}]})
    if mode and mode_named(mode).range_type and Plan(topology).is_dual_stack:
        script = over_ipv6(script)  # the mode then covers the groups of both families
    script = _in_mode(script, topology, mode, rp)
    noted = replace(topology, notes=(*topology.notes, *script.notes))
    return with_configs(noted, script.config, {})


def _seeded_scenario(
    topology: Topology, seed: int, members: int | None, mode: str | None
) -> Scenario:
    """Generate a scenario in which random members join, and one source sends 20 datagrams."""
    hosts = largest_connected_hosts(topology)
    if len(hosts) < 2:
        raise BadInput(f"{topology.name} has no two hosts that can reach each other")
    wanted = DEFAULT_MEMBERS if members is None else members
    source, *chosen = Random(seed).sample(hosts, min(wanted + 1, len(hosts)))
    is_broadcast = mode and mode_named(mode).carries_broadcasts
    group = {"group": str(traffic.BROADCAST)} if is_broadcast else {}
    names_the_source = mode and mode_named(mode).is_source_specific
    events = [
        {"join": chosen, **group} | ({"source": source} if names_the_source else {}),
        {"at": "500ms", "stream": source, **group, "count": 20, "rate": 20},
    ]
    return replace(read_scenario({"duration": "2s", "events": events}), is_generated=True)


def _in_mode(script: Scenario, topology: Topology, mode: str | None, rp: str | None) -> Scenario:
    if mode:
        script = in_mode(script, mode, topology)
    return script if rp is None else with_rp(script, str(rp), topology, mode)
