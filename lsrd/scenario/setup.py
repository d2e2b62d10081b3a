"""Prepares the topology and the scenario for a run of `lsrd sim` or `lsrd lab run`.

It reads both, adds hosts to a topology that has none, generates a scenario if none is given, and
applies the options `--mode` and `--ipv6`.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lsrd.errors import BadInput
from lsrd.scenario.network import whole_in_range
from lsrd.scenario.script import Scenario, mode_named, read_scenario, seeded_scenario
from lsrd.topology.hosts import with_hosts
from lsrd.topology.model import NodeKind, Topology
from lsrd.topology.read import read_topology


def set_up_run(
    topology: Topology | str | Path,
    scenario: str | Path | Mapping[str, Any] | None,
    *,
    seed: int,
    mode: str | None,
    members: int | None,
    hosts: int | None,
    ipv6: bool = False,
) -> tuple[Topology, Scenario]:
    """Return the topology with the scenario's configs, and the given or generated scenario."""
    members = None if members is None else whole_in_range("members", members)
    hosts = None if hosts is None else whole_in_range("hosts", hosts)
    if not isinstance(topology, Topology):
        topology = read_topology(topology, hosts)
        hosts = None if hosts is None else 0  # the reader has added them
    if not any(node.kind is NodeKind.HOST for node in topology.nodes.values()):
        topology = with_hosts(topology, hosts)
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
    if mode:
        script = script.in_mode(mode, topology)
    return script.applied_to(topology), script
