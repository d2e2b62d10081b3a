"""Prepares the topology and the scenario for a run of `lsrd sim` or `lsrd lab run`.

It reads both, adds hosts to a topology that has none, generates a scenario if none is given, and
applies the options `--mode`, `--rp`, `--metric` and `--ipv6`.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from lsrd.config.document import Document
from lsrd.errors import BadInput
from lsrd.scenario.modes import mode_named
from lsrd.scenario.network import whole_in_range
from lsrd.scenario.overlays import ConfigData, with_configs
from lsrd.scenario.script import Scenario, read_scenario, seeded_scenario
from lsrd.topology.hosts import with_hosts
from lsrd.topology.metric import with_metric
from lsrd.topology.model import NodeKind, Topology
from lsrd.topology.plan import Plan
from lsrd.topology.read import TopologySource, read_topology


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
        script = seeded_scenario(topology, seed, members, mode)
    elif members is not None:
        raise BadInput("a scenario names its own members, so leave out --members")
    else:
        script = read_scenario(scenario)
    if ipv6 and mode and mode_named(mode).carries_broadcasts:
        raise BadInput("IPv6 has no broadcast; leave out --ipv6, or choose another --mode")
    if ipv6:
        script = script.over_ipv6()
    script = script.with_workload_drawn(topology, seed, mode)
    script = _in_mode(script.with_sources_named() if name_sources else script, topology, mode, rp)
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
        script = script.over_ipv6()  # the mode then covers the groups of both families
    script = _in_mode(script, topology, mode, rp)
    noted = replace(topology, notes=(*topology.notes, *script.notes))
    return with_configs(noted, script.config, {})


def _in_mode(script: Scenario, topology: Topology, mode: str | None, rp: str | None) -> Scenario:
    if mode:
        script = script.in_mode(mode, topology)
    return script if rp is None else script.with_rp(str(rp), topology, mode)
