"""Starts the network that the demo runs on, and records the frames on its links.

The network is a lab of namespaces if the machine allows that, and otherwise a simulation.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BytesIO
from typing import NamedTuple

from lsrd.lab.capture import CapturedFrame
from lsrd.scenario.network import RunningNetwork
from lsrd.sim.links import Payload, VirtualPort, bytes_of
from lsrd.sim.network import Network
from lsrd.topology.model import Topology
from lsrd.topology.plan import Plan


class Backend(NamedTuple):
    """A running network for the demo, with a sentence that tells the user which kind it is."""

    network: RunningNetwork
    description: str
    frames: Callable[[], list[CapturedFrame]]
    """Returns every frame that the links have carried, from before the routers started."""


@contextmanager
def in_namespaces(topology: Topology, dataplane: str) -> Iterator[Backend]:
    """Build the topology as a lab, and yield it once its routers are ready."""
    from lsrd.lab.lab import Lab
    from lsrd.lab.live_network import LiveNetwork
    from lsrd.lab.privilege import gain_privilege, has_privilege

    where = "network namespaces" if has_privilege() else "a user namespace, with no root"
    gain_privilege()
    lab = Lab(Plan(topology), {"dataplane": dataplane}, daemons=False)
    with lab, lab.capture() as capture, LiveNetwork(lab) as network:
        lab.start_daemons()
        lab.wait_ready()
        is_ebpf = network.show(network.routers[0], "status")["dataplane"] == "ebpf"
        plane = "the eBPF plane, inside the kernel" if is_ebpf else "the raw plane"
        description = f"Real UDP in {where}, forwarded on {plane}."
        yield Backend(network, description, lambda: capture.frames)


@contextmanager
def in_virtual_time(topology: Topology, why: str) -> Iterator[Backend]:
    """Simulate the topology. `why` tells the user why no real packets are used."""
    frames = []

    def record(port: VirtualPort, payload: Payload) -> None:
        near, far = port.attachment, port.peer.attachment
        frames.append(
            CapturedFrame(port.now, str(near.link), near.node, far.node, bytes_of(payload))
        )

    network = Network(topology, capture=BytesIO(), taps=[record])
    yield Backend(network, f"In virtual time, with no real packets: {why}.", lambda: frames)
