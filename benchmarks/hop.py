"""Measures one forwarder between veths. A packet socket sends frames in, and the copies are
counted.
"""

import multiprocessing
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from itertools import cycle
from pathlib import Path
from statistics import median
from struct import pack

from benchmarks.bursts import Frames
from benchmarks.peers import FROM_CORE, FROM_EDGE, MTU, OUTS, PEERS, Ready, Table, batch
from benchmarks.turns import CPUS, on_cores
from lsrd.dataplane import filters
from lsrd.errors import Failure
from lsrd.lab.namespace import Namespace

BARE = "bare"
"""A veth that leads straight to the probes. It is the baseline for a forwarder's added delay."""
_PATIENCE = 30


def marker_bytes(core: int) -> int:
    """Return the extra length of a burst's last frame, by which a probe knows the sending core."""
    return 1 + core


class Hop:
    """A forwarder under test. All its veths end in one namespace, which counts and drops frames."""

    def __init__(
        self,
        undo: ExitStack,
        kind: str,
        table: Table,
        serve: Callable[[Table, Ready], None] | None = None,
    ) -> None:
        """`serve`, if given, runs the forwarder in place of this checkout's."""
        self._kind = kind
        router, self._wires = (undo.enter_context(closing(Namespace.create())) for _ in range(2))
        for each in router, self._wires:
            with each.entered():
                Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
        names, near = (
            [FROM_EDGE, FROM_CORE, *OUTS],
            f"/proc/{multiprocessing.current_process().pid}",
        )
        with self._wires.entered():
            peers = {name: f"{name} netns {near}/fd/{router.fd}" for name in names}
            peers[BARE] = f"{BARE}-far"
            batch(
                "ip",
                (f"link add {n} mtu {MTU} type veth peer {p} mtu {MTU}" for n, p in peers.items()),
            )
            batch("ip", (f"link set {name} up" for name in (*peers, peers[BARE])))
            hook = f"type filter hook ingress devices = {{ {', '.join(OUTS)} }} priority 0"
            batch("nft", ["add table netdev t", f"add chain netdev t c {{ {hook}; policy drop; }}"])
            self._ins = {
                name: [undo.enter_context(_packet_socket(name)) for _ in CPUS]
                for name in (FROM_EDGE, FROM_CORE, BARE)
            }
            self._probes = [undo.enter_context(_probe(OUTS[0], core)) for core in range(len(CPUS))]
            self._bare_probe = undo.enter_context(_probe(peers[BARE], 0))
        with router.entered():
            batch("ip", (f"link set {name} up" for name in names))
            forking = multiprocessing.get_context("fork")
            ready = forking.Event()
            self._process = forking.Process(target=serve or PEERS[kind], args=(table, ready.set))
            self._process.start()
        undo.callback(self._process.join)
        undo.callback(self._process.kill)
        if not ready.wait(_PATIENCE):
            raise Failure(f"{kind} does not start")

    def rate(
        self, way_in: str, bursts: Sequence[Sequence[Frames]], fan_out: int, seconds: float
    ) -> float:
        """Return the frames per second that leave by every branch. `bursts` has a list for each
        core.
        """
        totals = []

        def run(core: int) -> float:
            sender, probe = self._ins[way_in][core], self._probes[core]
            turns, start = cycle(bursts[core]), time.perf_counter()
            sent = next(turns).send(sender)
            while time.perf_counter() - start < seconds:  # one burst ahead, so that none waits idle
                sent += next(turns).send(sender)
                _await(probe)
            _await(probe)
            totals.append(sent)
            return sent / (time.perf_counter() - start)

        before, pids = self._copies(), [self._process.pid] * self._process.is_alive()
        rate = on_cores(len(bursts), pids, run)
        deadline = time.monotonic() + 1
        while (made := self._copies() - before) != (due := fan_out * sum(totals)):
            if time.monotonic() > deadline:
                raise Failure(f"{self._kind} made {made} copies of {due}, so there is no figure")
        return rate

    def delay(self, way_in: str, marker: bytes) -> float:
        """Return the microseconds from sending a frame to getting its copy: the median of 100."""
        sender, probe = (
            self._ins[way_in][0],
            self._bare_probe if way_in == BARE else self._probes[0],
        )
        delays = []
        for _ in range(100):
            start = time.perf_counter()
            sender.send(marker)
            _await(probe)
            delays.append(time.perf_counter() - start)
        return 1e6 * median(delays)

    def _copies(self) -> int:
        """Count the copies. The bridge's own queries cancel out, as they go to every port alike."""
        with self._wires.entered():
            lines = Path("/proc/thread-self/net/dev").read_text().splitlines()[2:]
        packets = {
            name.strip(): int(rest.split()[1]) for name, rest in (x.split(":") for x in lines)
        }
        return sum(packets[out] - packets[FROM_EDGE] for out in OUTS)


def _packet_socket(interface: str, protocol: int = 0) -> socket.socket:
    opened = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    opened.bind((interface, protocol))
    return opened


def _probe(interface: str, core: int) -> socket.socket:
    """Open a socket that receives only one core's markers.

    It tells them by their length, since that of every other frame is 2 more than a multiple of 4.
    """
    probe, rest = _packet_socket(interface), (2 + marker_bytes(core)) % 4
    length, mask, equal, answer = 0x80, 0x54, 0x15, 0x06
    steps = (
        (length, 0, 0, 0),
        (mask, 0, 0, 3),
        (equal, 0, 1, rest),
        (answer, 0, 0, 1),
        (answer, 0, 0, 0),
    )
    filters.attach(probe, b"".join(pack("=HBBI", *step) for step in steps))
    probe.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, pack("ll", _PATIENCE, 0))
    probe.bind((interface, 3))
    return probe


def _await(probe: socket.socket) -> None:
    try:
        probe.recv(1)
    except BlockingIOError:
        raise Failure("a frame was lost, so there is no figure") from None
