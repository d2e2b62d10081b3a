"""Implements the simulator, which runs whole networks of the real router in virtual time.

It is behind `lsrd sim`. It stands in for the daemon, the kernel, the links and the hosts, and does
no I/O, so a seed replays exactly. `simulate` plays a scenario, a `Network` is stepped by hand, and
`from_sketch` makes a topology from one line of text.
"""

from lsrd.sim.network import Network
from lsrd.sim.simulation import simulate
from lsrd.topology.sketch import from_sketch

__all__ = ["Network", "from_sketch", "simulate"]
