"""The forwarders that the benchmarks compare: the bridge, nftables, Scapy and lsrd's two planes.

Each is given the same table, and sets up the network namespace in which it is called.
"""

import asyncio
import socket
import subprocess
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NoReturn

from lsrd.dataplane.choose import open_plane
from lsrd.errors import Failure
from lsrd.forwarding.entry import Entry, Port, Role
from lsrd.forwarding.plane import PlaneLimits, Report

FROM_EDGE, FROM_CORE = "edge", "core"
OUTS = [f"out{number}" for number in range(64)]
MTU = 1600

Table = Sequence[Entry]
Ready = Callable[[], object]


def batch(program: str, lines: Iterable[str]) -> None:
    words = "-f" if program == "nft" else "-batch"
    try:
        subprocess.run([program, words, "-"], input="\n".join([*lines, ""]), text=True, check=True)
    except FileNotFoundError:
        raise Failure(f"this benchmark needs the program {program}") from None


def bridge(table: Table, ready: Ready) -> None:
    """Forward plain IP with a bridge at its fastest: by its table, and with no copy for itself."""
    subprocess.run(["sysctl", "-qew", "net.bridge.bridge-nf-call-iptables=0"], check=True)
    snooping = "mcast_snooping 1 mcast_query_response_interval 1"
    enslaved = (f"link set {port} master br0" for port in (FROM_EDGE, FROM_CORE, *OUTS))
    batch("ip", [f"link add br0 type bridge {snooping}", *enslaved, "link set br0 up"])
    batch("ip", ["link set br0 type bridge mcast_querier 1"])
    time.sleep(0.1)  # it floods until hosts have had their time to answer
    outs = ((entry.group, branch.interface) for entry in table for branch in entry.branches)
    batch("bridge", (f"mdb add dev br0 port {out} grp {group} permanent" for group, out in outs))
    ready()


def nftables(table: Table, ready: Ready) -> None:
    """Forward plain IP with nftables, which rewrites no header."""
    lines = ["add table netdev t"]
    for number, entry in enumerate(table):
        *first, last = (branch.interface for branch in entry.branches)
        rules = *(f'dup to "{out}"' for out in first), f'fwd to "{last}"'
        lines += [
            f"add chain netdev t c{number}",
            *(f"add rule netdev t c{number} {r}" for r in rules),
        ]
    groups = ", ".join(f"{entry.group} : goto c{number}" for number, entry in enumerate(table))
    hook = f"type filter hook ingress devices = {{ {FROM_EDGE}, {FROM_CORE} }} priority 0;"
    lines += [
        f"add chain netdev t in {{ {hook} }}",
        f"add rule netdev t in ip daddr vmap {{ {groups} }}",
    ]
    batch("nft", lines)
    ready()


def scapy(table: Table, ready: Ready) -> None:
    """Swap labels with Scapy's `sniff`, and `send` on sockets that stay open."""
    from scapy.config import conf
    from scapy.contrib.mpls import MPLS
    from scapy.layers.inet import IP
    from scapy.sendrecv import sniff

    conf.ifaces.reload()
    outs = {name: conf.L2socket(name) for name in OUTS}
    branches = {str(entry.group): entry.branches for entry in table}

    def swap(frame: MPLS) -> None:
        frame[MPLS].ttl -= 1
        for branch in branches[frame[IP].dst]:
            frame.dst, frame[MPLS].payload.label = branch.mac.hex(":"), branch.labels[1]
            outs[branch.interface].send(frame)

    listener = conf.L2listen(FROM_CORE)
    listener.ins.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
    sniff(opened_socket=listener, prn=swap, store=False, started_callback=ready)


class _Deaf:
    def on_report(self, report: Report) -> None: ...

    def on_frame(self, interface: str, frame: bytes) -> None: ...

    def has_address(self, packed: bytes) -> bool:
        return False

    def on_ttl_expired(self, interface: str, frame: bytes) -> None: ...


def _lsrd(kind: str, table: Table, ready: Ready) -> None:
    """Forward with one of the daemon's data planes, with no protocols above it."""

    async def serve() -> NoReturn:
        plane, _ = await open_plane(kind, _Deaf(), PlaneLimits())
        for name in FROM_EDGE, FROM_CORE, *OUTS:
            role, index = Role.EDGE if name == FROM_EDGE else Role.CORE, socket.if_nametoindex(name)
            await plane.attach(Port(name, index, role, b"\x02" + index.to_bytes(5), MTU))
        await plane.serve_programs({})
        for entry in table:
            plane.install(entry)
        ready()
        await asyncio.Event().wait()

    asyncio.run(serve())


PEERS: dict[str, Callable[[Table, Ready], None]] = {
    "bridge": bridge,
    "ebpf": partial(_lsrd, "ebpf"),
    "raw": partial(_lsrd, "raw"),
    "nftables": nftables,
    "scapy": scapy,
}
SWITCH_LABELS = "ebpf", "raw", "scapy"
