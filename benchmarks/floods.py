"""Measures whether a router still serves other streams while one LAN or peer floods it."""

import socket
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from ipaddress import IPv4Address
from itertools import cycle, islice

from scapy.layers.inet import IP, UDP

from benchmarks import gauges
from benchmarks.words import chosen
from lsrd.core.codec import checksum
from lsrd.forwarding import ipv4
from lsrd.forwarding.entry import Flow
from lsrd.lab.lab import Lab
from lsrd.lab.live_network import LiveNetwork
from lsrd.router import wire
from lsrd.scenario.lookup import end_toward
from lsrd.services.blac.messages import Binding, Request
from lsrd.services.membership.messages import Record, RecordType, Report
from lsrd.services.pim.messages import Join, JoinPrune, TreeName
from lsrd.topology.plan import Attachment, Plan
from lsrd.topology.sketch import from_sketch

SKETCH = "r1-r2-src r1-r3-h1 r1-r4 r1-noisy r1-quiet"
"""r1 is flooded, and is the BLAC. `noisy` is a host, and r4 is the peer."""
SECONDS = 15
RATE = 10_000
"""Frames a second."""
GROUPS = 60_000
DENSE, SSM = IPv4Address("239.2.0.0"), IPv4Address("232.2.0.0")
_BURST = 100


def _toward_r1(plan: Plan, node: str) -> tuple[Attachment, Attachment]:
    near = end_toward(plan, "r1", node)
    [own] = plan.interfaces[node].values()
    return own, plan.interfaces["r1"][near.interface]


def _runs(first: IPv4Address, length: int) -> Iterator[list[IPv4Address]]:
    return ([first + n + i for i in range(length)] for n in range(0, GROUPS, length))


def new_groups(lab: Lab) -> tuple[str, list[bytes]]:
    own, _ = _toward_r1(lab.plan, "noisy")
    packet = bytes(IP(src=str(own.address), dst=str(DENSE), ttl=16) / UDP(chksum=0) / bytes(64))
    frames = []
    for [group] in _runs(DENSE, 1):
        head = packet[:10] + bytes(2) + packet[12:16] + group.packed
        head = head[:10] + checksum(head) + head[12:]
        ethernet = ipv4.group_mac(group.packed) + own.mac + ipv4.ETH_IPV4.to_bytes(2)
        frames.append(ethernet + head + packet[ipv4.HEADER :])
    return "noisy", frames


def reports(lab: Lab) -> tuple[str, list[bytes]]:
    """Return IGMP reports with 64 sources for each group, which ask for more trees than fit."""
    own, _ = _toward_r1(lab.plan, "noisy")
    sources = tuple(IPv4Address(lab.address("src")) + n for n in range(64))
    runs = islice(_runs(SSM, 5), 1000)
    lists = (tuple(Record(RecordType.ALLOW, group, sources) for group in run) for run in runs)
    return "noisy", [wire.encode(Report(own.address, each), own.mac, None) for each in lists]


def requests(lab: Lab) -> tuple[str, list[bytes]]:
    own, far = _toward_r1(lab.plan, "r4")
    ends, source = (lab.plan.router_ids[each] for each in ("r4", "r1")), own.address
    request = partial(Request, *ends)
    lists = (tuple(Binding(Flow(source, group), 0) for group in run) for run in _runs(DENSE, 100))
    return "r4", [wire.encode(request(each), own.mac, far.mac) for each in lists]


def joins(lab: Lab) -> tuple[str, list[bytes]]:
    own, far = _toward_r1(lab.plan, "r4")
    source = IPv4Address(lab.address("src"))
    lists = (tuple(Join(TreeName(source, group), 99) for group in run) for run in _runs(SSM, 50))
    messages = (JoinPrune(own.address, far.address, 18, each) for each in lists)
    return "r4", [wire.encode(each, own.mac, None) for each in messages]


FLOODS = {each.__name__: each for each in (new_groups, reports, requests, joins)}


def _flood(lab: Lab, node: str, frames: list[bytes]) -> None:
    with lab.inside(node), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sender:
        sender.bind((_toward_r1(lab.plan, node)[0].name, 0))
        start, endless = time.monotonic(), cycle(frames)
        for burst in range(SECONDS * RATE // _BURST):
            time.sleep(max(0, start + burst * _BURST / RATE - time.monotonic()))
            for frame in islice(endless, _BURST):
                sender.send(frame)


def _newcomer(net: LiveNetwork, sender: str, host: str, group: str) -> float:
    member = net.join(host, group, source=sender)
    net.stream(sender, group, rate=100)
    return round(net.run_until(lambda: member.tally.received, within=30), 2)


def _run(make: Callable[[Lab], tuple[str, list[bytes]]]) -> dict[str, object]:
    with Lab(Plan(from_sketch(SKETCH))) as lab, LiveNetwork(lab) as net:
        flood = make(lab)
        lab.wait_ready()
        member = net.join("h1")
        stream = net.stream("src", rate=100)
        net.run_until(lambda: member.tally.received)
        pulse = gauges.Pulse(lab)
        with ThreadPoolExecutor() as threads:
            flooding = threads.submit(_flood, lab, *flood)
            net.run(SECONDS * 2 / 3)
            row = {
                "flood": make.__name__.replace("_", " "),
                "new dense tree": _newcomer(net, "quiet", "h1", "239.1.1.2"),
                "new SSM tree": _newcomer(net, "src", "quiet", "232.1.1.2"),
                "reload": round(net.run_until(threads.submit(lab.ask, "r1", "reload").done), 2),
            }
            net.run_until(flooding.done, within=2 * SECONDS)
        flooding.result()
        stream.stop()
        net.run(1)
        drops = {each["reason"]: each["count"] for each in net.show("r1", "drops")}
        return row | {
            "lost": member.tally.lost,
            "Hello gap": round(pulse.take(), 1),
            "timed out": gauges.lost_neighbours(lab),
            "entries": net.show("r1", "status")["trees"],
            "refused": sum(drops[why] for why in ("table-full", "no-label", "overrun")),
            "peak MiB": round(gauges.mebibytes(lab.pid("r1"), "VmHWM")),
        }


def tables(*names: str) -> Iterator[list[dict[str, object]]]:
    yield [_run(FLOODS[name]) for name in chosen(names, FLOODS)]
