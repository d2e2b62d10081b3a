"""Defines `simulate`, which plays one scenario on one topology and returns the result.

It is the whole of a run of `lsrd sim`, and the simplest way to use the simulator from Python.
"""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from datetime import timedelta
from pathlib import Path
from typing import Any, BinaryIO

from lsrd.config.plain_data import to_plain_data
from lsrd.core.gc_tuning import kept_for_good
from lsrd.scenario.player import Result, play, with_options
from lsrd.scenario.script import Scenario
from lsrd.scenario.setup import set_up_run
from lsrd.sim.network import Network
from lsrd.sim.progress import Progress
from lsrd.sim.sampler import NetworkSampler, sampling_interval
from lsrd.sim.trace import LinkTracer, TraceLine
from lsrd.topology.model import Topology
from lsrd.topology.read import TopologySource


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
    progress: Progress | None = None,
    is_last_run: bool = False,
) -> Result:
    """Return what `lsrd sim --json` prints. A scenario is a file, or the same as a dict.

    `overhead` counts the bytes of control messages. `sample` does that too, and takes time series
    at this interval in seconds. With `name_sources`, a join that names no source asks for its
    group's senders if the mode is source-specific, so that one scenario suits every mode.

    `is_last_run` is for a process that ends with this run. A large network is then never freed,
    which spares the garbage collector the work of looking at it.
    """
    seed = to_plain_data(seed)
    options: dict[str, Any] = {"mode": mode, "rp": rp, "metric": metric, "ipv6": ipv6}
    options |= {"seed": seed, "members": members, "hosts": hosts, "name_sources": name_sources}
    topology, script = set_up_run(topology, scenario, **options)
    outputs: dict[str, Any] = {"capture": capture, "trace": trace, "progress": progress}
    with kept_for_good() if is_last_run else nullcontext():
        simulation = Simulation(topology, script, seed, overhead=overhead, sample=sample, **outputs)
    return with_options(simulation.play(), **options)


class Simulation:
    """A network that has booted for a scenario, and has yet to play it.

    It takes what `set_up_run` returns. `script` may be replaced by one with other events.
    """

    def __init__(
        self,
        topology: Topology,
        script: Scenario,
        seed: int,
        *,
        capture: BinaryIO | None = None,
        trace: Callable[[TraceLine], object] | None = None,
        overhead: bool = False,
        sample: float | timedelta | None = None,
        progress: Progress | None = None,
    ) -> None:
        self.script = script
        self._seed = seed
        self._progress = progress or Progress()
        self._interval = None if sample is None else sampling_interval(sample, script.duration)
        tracer = LinkTracer(trace) if trace else None
        options: dict[str, Any] = {"capture": capture, "overhead": overhead or sample is not None}
        options["progress"] = progress
        if tracer:
            options |= {"taps": [tracer.see], "on_copy": tracer.on_copy, "on_log": tracer.on_log}
        self.network = Network(topology, seed=seed, **options, **script.network.model_dump())
        if tracer:
            tracer.begin(self.network.now)

    def play(self) -> Result:
        """Play the scenario, and return its result."""
        network, overhead = self.network, self.network.meter.overhead
        sampler = NetworkSampler(network, overhead, self._interval) if overhead else None
        start, end = network.now, self.script.duration
        self._progress.describe = lambda: (
            f"played {min(network.now - start, end):,.2f} of {end:,g} s"
        )
        result = play(self.script, network, sampler)
        if sampler:
            result |= {"control": sampler.control(), "series": sampler.series()}
        return result | {"seed": self._seed, "notes": [*network.plan.notes, *network.warnings()]}
