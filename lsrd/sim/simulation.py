"""Defines `simulate`, which plays one scenario on one topology and returns the result.

It is the whole of a run of `lsrd sim`, and the simplest way to use the simulator from Python.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

from lsrd.config.plain_data import to_plain_data
from lsrd.scenario.player import Result, play
from lsrd.scenario.setup import set_up_run
from lsrd.sim.network import Network
from lsrd.sim.trace import LinkTracer, TraceLine
from lsrd.topology.model import Topology


def simulate(
    topology: Topology | str | Path,
    scenario: str | Path | Mapping[str, Any] | None = None,
    *,
    seed: int = 1,
    mode: str | None = None,
    members: int | None = None,
    hosts: int | None = None,
    ipv6: bool = False,
    capture: BinaryIO | None = None,
    trace: Callable[[TraceLine], object] | None = None,
) -> Result:
    """Return what `lsrd sim --json` prints. A scenario is a file, or the same as a dict."""
    seed = to_plain_data(seed)
    topology, script = set_up_run(
        topology, scenario, seed=seed, mode=mode, members=members, hosts=hosts, ipv6=ipv6
    )
    tracer = LinkTracer(trace) if trace else None
    hooks: dict[str, Any] = {}
    if tracer:
        hooks = {"taps": [tracer.see], "on_copy": tracer.on_copy, "on_log": tracer.on_log}
    links = script.network.model_dump()
    network = Network(topology, seed=seed, capture=capture, **hooks, **links)
    if tracer:
        tracer.begin(network.now)
    result = play(script, network)
    return result | {"seed": seed, "notes": [*network.plan.notes, *network.warnings()]}
