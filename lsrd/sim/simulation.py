"""Defines `simulate`, which plays one scenario on one topology and returns the result.

It is the whole of a run of `lsrd sim`, and the simplest way to use the simulator from Python.
"""

from collections.abc import Callable, Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any, BinaryIO

from lsrd.config.plain_data import to_plain_data
from lsrd.scenario.network import in_range
from lsrd.scenario.player import Result, play, with_options
from lsrd.scenario.setup import set_up_run
from lsrd.sim.network import Network
from lsrd.sim.recorder import MIN_INTERVAL, Recorder, check_interval
from lsrd.sim.trace import LinkTracer, TraceLine
from lsrd.topology.model import Topology
from lsrd.topology.read import TopologySource
from lsrd.units import MAX_DURATION


def simulate(
    topology: Topology | TopologySource,
    scenario: str | Path | Mapping[str, Any] | None = None,
    *,
    seed: int = 1,
    mode: str | None = None,
    members: int | None = None,
    hosts: int | None = None,
    ipv6: bool = False,
    rp: str | None = None,
    metric: str | None = None,
    name_sources: bool = False,
    overhead: bool = False,
    sample: float | timedelta | None = None,
    capture: BinaryIO | None = None,
    trace: Callable[[TraceLine], object] | None = None,
) -> Result:
    """Return what `lsrd sim --json` prints. A scenario is a file, or the same as a dict.

    `overhead` counts the bytes of control messages. `sample` does that too, and takes time series
    at this interval in seconds. With `name_sources`, a join that names no source asks for its
    group's senders if the mode is source-specific, so that one scenario suits every mode.
    """
    seed = to_plain_data(seed)
    options: dict[str, Any] = {"mode": mode, "rp": rp, "metric": metric, "ipv6": ipv6}
    options |= {"seed": seed, "members": members, "hosts": hosts, "name_sources": name_sources}
    topology, script = set_up_run(topology, scenario, **options)
    if sample is not None:
        seconds = sample.total_seconds() if isinstance(sample, timedelta) else sample
        sample = in_range("sample", seconds, MIN_INTERVAL, MAX_DURATION)
        check_interval(sample, script.duration)
    tracer = LinkTracer(trace) if trace else None
    hooks: dict[str, Any] = {}
    if tracer:
        hooks = {"taps": [tracer.see], "on_copy": tracer.on_copy, "on_log": tracer.on_log}
    links = script.network.model_dump()
    overhead = overhead or sample is not None
    network = Network(topology, seed=seed, capture=capture, overhead=overhead, **hooks, **links)
    if tracer:
        tracer.begin(network.now)
    counter = network.meter.overhead
    recorder = Recorder(network, counter, sample) if counter else None
    result = with_options(play(script, network, recorder), **options)
    if recorder:
        result |= {"control": recorder.control(), "series": recorder.series()}
    return result | {"notes": [*network.plan.notes, *network.warnings()]}
