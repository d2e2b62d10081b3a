"""Defines the simulations of `lsrd reproduce blac`.

Each function is one run, and returns rows of results. The BLAC is the router that is elected to
assign dense mode's labels for the whole network.
"""

from collections import Counter
from functools import partial
from ipaddress import IPv4Address
from random import Random
from statistics import fmean
from typing import Any

from lsrd import traffic
from lsrd.config.reader import merge_configs
from lsrd.experiments import networks
from lsrd.experiments.footprint import footprint_of
from lsrd.experiments.study import Row
from lsrd.experiments.timers import QUIET_SERVICES, with_static_blac, without_refreshes
from lsrd.forwarding.entry import Flow
from lsrd.services.blac.messages import Assignment, Request
from lsrd.sim.links import Payload, VirtualPort
from lsrd.sim.network import Network

DELAY = 0.005
DEGREE = 4
TREES = 4
BURST, BURST_TIME = 40, 0.2

_FIRST_GROUP = IPv4Address("239.1.0.1")
_STATIC = without_refreshes(with_static_blac("10.255.0.1"))

Tables = dict[str, list[Row]]


def _network(
    nodes: int, seed: int, config: dict[str, Any], degree: float = DEGREE
) -> tuple[Network, list[str]]:
    """Return a random network with a host at every router, and its hosts in a random order."""
    random = Random(seed)
    graph = networks.flat_random_graph("Waxman1", nodes, degree, random)
    net = Network(networks.topology_of(graph, graph), seed=seed, config=config, delay=DELAY)
    return net, random.sample([f"h{node}" for node in graph], nodes)


def _with(**blac: object) -> dict[str, Any]:
    keys = {key.replace("_", "-"): each for key, each in blac.items()}
    return merge_configs(_STATIC, {"blac": keys})


def _rows(net: Network, table: str) -> list[Row]:
    return [row for router in net.routers for row in net.show(router, table)]


def state(mode: str, seed: int, nodes: int, densities: list[int]) -> Tables:
    """Count the labels and table rows for each tree, as more and more hosts join."""
    net, hosts = _network(nodes, seed, _STATIC | {"groups": {"239.0.0.0/8": mode}})
    trees = {_FIRST_GROUP + number: source for number, source in enumerate(hosts[:TREES])}
    orders = {group: Random(f"{seed} {group}").sample(hosts, nodes) for group in trees}
    rows, joined = [], 0
    for density in densities:
        for group, source in trees.items():
            for host in orders[group][joined : nodes * density // 100]:
                net.join(host, group, source=source)
            net.stream(source, group, count=2, rate=2)
        joined = nodes * density // 100
        net.run(2)
        labelled = [row["label"] for row in _rows(net, "trees") if row["label"]]
        table, prunes = len(_rows(net, "mft" if mode == "dense" else "lib")), len(_rows(net, "pit"))
        counts = {
            "labels_assigned": len(set(labelled)) if mode == "dense" else len(labelled),
            "labels_held": len(labelled),
            "rows": table,
            "rows_with_prunes": table + prunes,
        }
        rows.append({"density": density} | {key: n / TREES for key, n in counts.items()})
    return {"state": rows}


def batching(delayed_ms: int, seed: int, nodes: int) -> Tables:
    """Measure the bytes of Assignments and the first datagram's delay, for one batching delay."""
    from lsrd.router import wire  # the other runs need no Scapy

    net, hosts = _network(nodes, seed, _with(delayed_response=f"{delayed_ms}ms"))
    sizes = []

    def see(port: VirtualPort, payload: Payload) -> None:
        if not isinstance(payload, bytes) and isinstance(payload.message, Assignment):
            sizes.append(len(wire.encode(payload.message, payload.source, payload.destination)))

    net.taps.append(see)
    members = [net.join(hosts[0], _FIRST_GROUP + number) for number in range(BURST)]
    net.run(0.1)
    for number, member in enumerate(members):
        net.stream(hosts[1 + number % (nodes - 1)], member.group, count=1)
        net.run(BURST_TIME / BURST)
    net.run(2)
    delays = [each.max_delay for member in members for each in member.tally.streams.values()]
    return {"batching": [{"kilobytes": sum(sizes) / 1000, "first_ms": 1000 * fmean(delays)}]}


def layer2(seed: int, nodes: int, payloads: list[int]) -> Tables:
    """Measure the bytes that `blac.layer2` saves, for each payload size."""
    footprints = {}
    for is_on in False, True:
        net, hosts = _network(nodes, seed, _with(layer2=is_on))
        for host in hosts[1:]:
            net.join(host)
        footprint_of(net, hosts[0], "239.1.1.1", wait=1)
        footprints[is_on] = [footprint_of(net, hosts[0], "239.1.1.1", size=n) for n in payloads]
    rows = [
        {
            "payload": payload,
            "saved_a_copy": (with_z.bytes - bare.bytes) / with_z.copies.total(),
            "saved_percent": 100 * (1 - bare.bytes / with_z.bytes),
        }
        for payload, with_z, bare in zip(payloads, *footprints.values(), strict=True)
    ]
    return {"layer2": rows}


def unknown_labels(treatment: str, loss: int, seed: int, nodes: int) -> Tables:
    """Measure delivery and copies when some routers have missed a label's Assignment.

    Links lose frames only until the first datagram has had time to cross the network.
    """
    net, hosts = _network(nodes, seed, _with(unknown_label=treatment))
    members = [net.join(host) for host in hosts[1:]]
    net.run(0.1)
    net.set_loss(loss / 100)
    net.stream(hosts[0], count=1)
    net.run_until(lambda: any(row["label"] for row in net.show(f"r{hosts[0][1:]}", "mft")), 60)
    net.run(0.1)
    net.set_loss(0)
    net.stream(hosts[0], count=9)
    net.run(2)
    delivered = sum(m.delivered for m in members) / sum(m.expected for m in members)
    frames = sum(n for link, n in net.meter.frames.items() if link.b.node in net.plan.router_ids)
    copies = frames / 10 / (nodes - 1)
    return {"unknown": [{"delivered": 100 * delivered, "copies": copies}]}


def broadcast(forwarding: str, degree: int, seed: int, nodes: int) -> Tables:
    """Measure the copies and the reach of a broadcast under one forwarding rule."""
    config = _STATIC | {"broadcast": {"ports": [traffic.PORT], "forwarding": forwarding}}
    net, hosts = _network(nodes, seed, config, degree)
    footprint_of(net, hosts[0], traffic.BROADCAST, wait=3)
    footprint = footprint_of(net, hosts[0], traffic.BROADCAST)
    reached, copies = len(footprint.hops) / (nodes - 1), footprint.copies.total() / (nodes - 1)
    return {"broadcast": [{"copies": copies, "reached": reached}]}


def requests(alpha: float, loss: int, seed: int, nodes: int, streams: int) -> Tables:
    """Measure the wait for a label, and the Requests that it takes, on lossy links.

    The streams start one after another, at the router that is farthest from the BLAC.
    """
    net, _ = _network(nodes, seed, _with(alpha=alpha))
    blac = net.plan.router_ids["r0"]
    ingress = max(net.routers, key=lambda name: net.routing.metric(name, blac) or 0)
    host, sent, waits = f"h{ingress[1:]}", Counter[str](), []

    def see(port: VirtualPort, payload: Payload) -> None:
        if not isinstance(payload, bytes) and isinstance(payload.message, Request):
            sent[port.attachment.node] += len(payload.message.bindings)

    net.taps.append(see)
    net.set_loss(loss / 100)
    table = net.router(ingress).host.table
    for number in range(streams):
        stream = net.stream(host, _FIRST_GROUP + number, rate=200, ttl=2)
        waits.append(net.run_until(partial(table.get, Flow(stream.source, stream.group)), 120))
        stream.stop()
    return {"requests": [{"wait_ms": 1000 * fmean(waits), "requests": sent[ingress] / streams}]}


def elections(beta: float, interval: float, loss: int, seed: int, nodes: int, beats: int) -> Tables:
    """Measure how often lost messages make routers doubt the BLAC, and how long failover takes."""
    blac = {"beta": beta, "address-interval": f"{interval}s"}
    net, _ = _network(nodes, seed, QUIET_SERVICES | {"blac": blac})
    services = [net.router(name).services.blac for name in net.routers]
    elected, doubts = services[0].address, 0
    net.set_loss(loss / 100)
    for _ in range(4 * beats):
        net.run(interval / 4)
        doubts += sum(each.address != elected for each in services)
    net.run(Random(seed).uniform(0, interval))
    net.set_loss(0)
    net.power_off("r0")
    parts = [[net.router(r).services.blac for r in part] for part in net.routing.domains()]

    def all_agree() -> bool:
        views = ({each.address for each in part} for part in parts)
        return all(len(view) == 1 and not view & {None, elected} for view in views)

    row = {"astray": 100 * doubts / (4 * beats * nodes), "failover": net.run_until(all_agree, 120)}
    return {"elections": [row]}
