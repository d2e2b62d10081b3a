"""Measures on eBPF what a failure costs a protected stream, and what protection costs in speed.

The failures are silent, and the static routes never move. Each lasts until the routers have
noticed it and have joined new trees, and the next follows once they have returned to the old paths.
"""

import signal
import socket
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from ipaddress import IPv4Address
from itertools import cycle, product

from benchmarks.bursts import Burst
from benchmarks.forwarding import BURST, ROUND_TIME, ROUNDS, SIZES
from benchmarks.turns import on_cores, ratio, take_turns, typical
from benchmarks.words import chosen
from lsrd.errors import Failure
from lsrd.lab.lab import Lab
from lsrd.lab.live_network import LiveNetwork
from lsrd.scenario.delivery import Member, Stream
from lsrd.scenario.lookup import host_interface
from lsrd.scenario.overlays import with_configs
from lsrd.topology.plan import Plan
from lsrd.topology.sketch import from_sketch
from lsrd.traffic import PORT, Listener, Sender

RING = "src-r1 r1-r2-r3 r1-r4-r3 r3-h1"
LINKS = ("r1", "r2"), ("r2", "r3"), ("r1", "r4"), ("r4", "r3")
TWO_ENCODERS = "e1-r1 e2-r2 r1-r3-r2 r3-h1"
ENCODER = "192.0.2.1"
GROUPS = {"standby": IPv4Address("232.5.0.0"), "hitless": IPv4Address("232.6.0.0")}
UNPROTECTED = IPv4Address("232.7.0.0")
RANGES = {f"{first}/16": {"mode": "ssm", "protection": kind} for kind, first in GROUPS.items()}
RATE = 1000
SKEW = 0.02
OUTAGE = 6
"""Seconds for which a link fails. That is longer than `neighbors.hold-time`."""
PATIENCE = 60

Table = list[dict[str, object]]


@contextmanager
def _network(sketch: str) -> Iterator[LiveNetwork]:
    plan = Plan(with_configs(from_sketch(sketch), {"groups": RANGES}, {}))
    with Lab(plan, {"dataplane": "ebpf"}) as lab, LiveNetwork(lab) as net:
        lab.wait_ready()
        yield net


def _wait_until_protected(net: LiveNetwork, streams: int) -> None:
    def is_protected() -> bool:
        net.run(0.5)
        rows = net.show("r3", "protection")
        return streams == sum(len(row["carrying"]) == 2 and not row["old_trees"] for row in rows)

    net.run_until(is_protected, PATIENCE)


@contextmanager
def _sending(sender: Sender, groups: list[IPv4Address] | None = None) -> Iterator[None]:
    """Send at the rate while the block runs: the sender's own stream, or to the groups in turn."""
    is_over = threading.Event()

    def send() -> None:
        start = time.monotonic()
        for number, group in enumerate(cycle(groups or [None])):
            if is_over.wait(max(0, start + number / RATE - time.monotonic())):
                return
            if group:
                sender.socket.sendto(number.to_bytes(8), (str(group), PORT))
            else:
                sender.send()

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


def _add_streams(net: LiveNetwork, undo: ExitStack, groups: list[IPv4Address]) -> None:
    """Have the member's router join more streams, which together have the measured one's rate."""
    (edge,) = (a.name for a in host_interface(net.plan, "h1").segment.attachments if a.node == "r3")
    source = str(net.address_of("src"))
    joins = [{"source": source, "group": str(group), "interface": edge} for group in groups]
    net.reload("r3", {"ssm": {"joins": joins}})
    with net.lab.inside("src"):
        undo.enter_context(_sending(undo.enter_context(Sender(groups[0])), groups))


def _fail_each_link(kind: str, streams: int) -> Iterator[dict[str, object]]:
    with _network(RING) as net, ExitStack() as undo:
        if kind == "hitless":
            net.impair("r1", "r4", delay=SKEW)
        if others := [GROUPS[kind] + number for number in range(1, streams)]:
            _add_streams(net, undo, others)
        member = net.join("h1", GROUPS[kind], source="src")
        stream = net.stream("src", GROUPS[kind], rate=RATE)
        _wait_until_protected(net, streams)
        heard, before = member.heard(stream), _lost_by_now(net, member, stream)
        for is_frozen in False, True:
            lost, doubled = [], heard.duplicates
            for link in LINKS:
                if is_frozen:
                    net.lab.signal_daemon("r3", signal.SIGSTOP)
                net.lab.silence(*link)
                net.run(OUTAGE)
                net.lab.set_link(*link, up=True, reroute=False)
                net.lab.signal_daemon("r3", signal.SIGCONT)
                net.run(2)
                _wait_until_protected(net, streams)
                lost.append(_lost_by_now(net, member, stream) - before)
                before += lost[-1]
            yield {
                "protection": kind,
                "streams": streams,
                "member's daemon": "frozen" if is_frozen else "running",
                "lost in each failure": " ".join(map(str, lost)),
                "longest outage, ms": round(1000 * max(lost) / RATE),
                "doubled": heard.duplicates - doubled,
            }


def _lost_by_now(net: LiveNetwork, member: Member, stream: Stream) -> int:
    heard, sent = member.heard(stream), stream.sent
    net.run(0.2)
    return sum(number not in heard for number in range(heard.first, sent))


def _kill_each_encoder() -> Iterator[dict[str, object]]:
    group = GROUPS["standby"]
    with _network(TWO_ENCODERS) as net, ExitStack() as undo:
        senders = {}
        for host, router in ("e1", "r1"), ("e2", "r2"):
            with net.lab.inside(host):
                _ip(f"address add {ENCODER}/32 dev {host_interface(net.plan, host).name}")
                senders[host] = undo.enter_context(Sender(group))
                senders[host].socket.bind((ENCODER, 0))
            with net.lab.inside(router):
                _ip(f"route add {ENCODER}/32 via {net.address_of(host)}")
        with net.lab.inside("h1"):
            member = undo.enter_context(Listener(group, include=[ENCODER]))
        running = {host: undo.enter_context(ExitStack()) for host in senders}
        for host, sender in senders.items():
            running[host].enter_context(_sending(sender))
        for _ in range(4):
            _wait_until_protected(net, 1)
            member.receive()
            tallies = {h: member.tally.streams.get((ENCODER, s.stream)) for h, s in senders.items()}
            dying = max(tallies, key=lambda h: tallies[h].last_arrival if tallies[h] else 0)
            running[dying].close()
            member.receive()
            member.tally.streams.pop((ENCODER, senders["e2" if dying == "e1" else "e1"].stream), 0)
            member.receive(seconds=0.5)
            old, new = sorted(member.tally.streams.values(), key=lambda each: each.last_arrival)
            outage = new.first_arrival - old.last_arrival
            yield {"encoder that dies": dying, "outage, ms": round(1000 * outage)}
            running[dying].enter_context(_sending(senders[dying]))


def _ip(command: str) -> None:
    subprocess.run(["ip", *command.split()], check=True)


def _rate(ends: list[tuple[socket.socket, socket.socket]], size: int, _core: int) -> float:
    """Return the datagrams per second that each of these streams delivers, when all run at once."""
    burst, sent, start = Burst(BURST, size), 0, time.perf_counter()
    while (elapsed := time.perf_counter() - start) < ROUND_TIME:
        for sender, member in ends:
            sent += (due := burst.send(sender))
            while due := due - burst.receive(member):
                if due < 0 or time.perf_counter() - start > 5:
                    raise Failure("datagrams were lost or doubled, so there is no figure")
    return sent / elapsed / len(ends)


def _compare_rates() -> Iterator[dict[str, object]]:
    """A protected stream has two copies on each hop, so it is set against two unprotected ones."""
    contenders = {"two": [UNPROTECTED, UNPROTECTED + 1]} | {k: [g] for k, g in GROUPS.items()}
    with _network(RING) as net, ExitStack() as undo:
        ends = {name: [] for name in contenders}
        for name, groups in contenders.items():
            for group in groups:
                with net.lab.inside("h1"):
                    member = undo.enter_context(Listener(group, include=[net.address_of("src")]))
                with net.lab.inside("src"):
                    sender = undo.enter_context(Sender(group))
                sender.socket.connect((str(group), PORT))
                ends[name].append((sender.socket, member.socket))
        net.run(3)
        for size in SIZES:
            rates = {name: partial(_rate, each, size) for name, each in ends.items()}
            rounds = take_turns({n: partial(on_cores, 1, [], r) for n, r in rates.items()}, ROUNDS)
            ratios = {kind: ratio(rounds, kind, "two") for kind in GROUPS}
            yield {"bytes": size, "each of two unprotected, /s": typical(rounds, "two"), **ratios}


def tables(*words: str) -> Iterator[Table]:
    """`words` are any of `links`, `encoders` and `rate`. The default is all."""
    parts = chosen(words, ("rate", "encoders", "links"))
    if "rate" in parts:
        yield list(_compare_rates())
    if "encoders" in parts:
        yield list(_kill_each_encoder())
    if "links" in parts:
        for kind, streams in product(GROUPS, (1, 1000)):
            yield list(_fail_each_link(kind, streams))
