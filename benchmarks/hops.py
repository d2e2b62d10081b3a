"""Measures one router as ingress, transit and egress, beside Linux's other ways to replicate."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from ipaddress import IPv4Address
from itertools import product
from random import Random
from struct import pack

from benchmarks.bursts import Frames
from benchmarks.hop import BARE, Hop, marker_bytes
from benchmarks.peers import FROM_CORE, FROM_EDGE, OUTS, PEERS, SWITCH_LABELS
from benchmarks.turns import CORES, ratio, take_turns, typical
from benchmarks.words import chosen
from lsrd.core.codec import checksum
from lsrd.forwarding import bier, ipv4
from lsrd.forwarding.entry import (
    Arrival,
    Bift,
    Branch,
    Copy,
    Entry,
    Flow,
    InBranch,
    Label,
    Space,
    Z,
)

PLACES = "ingress", "transit", "egress"
FAN_OUTS = 1, 4, 16, 64
SIZES = 64, 1400
MANY_TREES = 10_000
ROUNDS, ROUND_TIME = 15, 0.02
BURST = 64

SOURCE, FIRST_GROUP = IPv4Address("10.0.0.1"), IPv4Address("239.1.0.0")
NEIGHBOR = bytes.fromhex("02aa00000001")

Row = dict[str, object]


def tree(number: int, place: str, fan_out: int) -> Entry:
    """Return an entry as dense mode would write it. Its last branch leads to the probes."""
    group, label = FIRST_GROUP + number, Label(Space.MULTICAST, 16 + number)
    way = (None, ()) if place == "egress" else (NEIGHBOR, (Z, label.value))
    branches = tuple(Branch(out, *way) for out in reversed(OUTS[:fan_out]))
    key, way_in = (Flow(SOURCE, group), FROM_EDGE) if place == "ingress" else (label, FROM_CORE)
    return Entry(key, (InBranch(way_in),), branches, source=SOURCE, group=group)


def bift(number: int, length: int, fan_out: int) -> Entry:
    """Return a BIFT whose neighbours share the bits evenly, with a group for its frames."""
    entry, label = tree(number, "transit", fan_out), 16 + number
    masks = (sum(1 << bit for bit in range(first, length, fan_out)) for first in range(fan_out))
    branches = (each._replace(labels=(label,), bits=next(masks)) for each in entry.branches)
    return replace(
        entry, id=Label(Space.UNICAST, label), branches=tuple(branches), bift=Bift(length)
    )


def with_function(entry: Entry) -> Entry:
    """Return an entry whose copies are chosen by the simplest per-packet function."""

    def function(arrival: Arrival) -> list[Copy]:
        return [Copy(branch, arrival.payload) for branch in entry.branches]

    return replace(entry, function=function)


def frame(entry: Entry, size: int, kind: str) -> bytes:
    """Return a frame with `size` bytes of UDP payload, labelled if the forwarder uses labels."""
    group = entry.group.packed
    header = pack("!BxHxxxxBB", 0x45, 28 + size, 64, ipv4.UDP), SOURCE.packed + group
    udp = pack("!HHHH", 9, 9, 8 + size, 0) + bytes(size)
    packet = checksum(b"".join(header)).join(header) + udp
    if entry.bift:
        length, label = entry.bift.length, pack("!HI", 0x8847, entry.id.value << 12 | 0x100 | 64)
        header = bier.fixed_header(length, bier.IPV4, 1) + b"\xff" * (length // 8)
        return ipv4.group_mac(group) + NEIGHBOR + label + header + packet
    if kind in SWITCH_LABELS and isinstance(entry.id, Label):
        labels = pack("!HII", 0x8847, Z << 12 | 64, entry.id.value << 12 | 0x100 | 64)
        return ipv4.group_mac(group) + NEIGHBOR + labels + packet
    return ipv4.group_mac(group) + NEIGHBOR + ipv4.ETH_IPV4.to_bytes(2) + packet


def rate(hop: Hop, kind: str, trees: Sequence[Entry], size: int, cores: int) -> partial[float]:
    """Return a function that measures the rate. Successive frames go to successive trees."""
    count = 4 if kind == "scapy" else BURST
    turns = [*trees] * -(-count // len(trees))

    def burst(at: int, core: int) -> Frames:
        *first, last = turns[at : at + count]
        marker = frame(last, size + marker_bytes(core), kind)
        return Frames([*(frame(each, size, kind) for each in first), marker])

    bursts = [[burst(at, core) for at in range(0, len(turns), count)] for core in range(cores)]
    way_in, fan_out = trees[0].accepts[0].interface, len(trees[0].branches)
    seconds = ROUND_TIME * (5 if len(trees) > 1 else 1)
    return partial(hop.rate, way_in, bursts, fan_out, seconds)


def _rates(hops: dict[str, Hop], trees: dict[tuple[str, int], Entry], place: str) -> Iterator[Row]:
    for fan_out, size, cores in product(FAN_OUTS, SIZES, CORES):
        kinds = [kind for kind in hops if kind != "scapy" or (place == "transit" and fan_out <= 4)]
        contenders = {k: rate(hops[k], k, [trees[place, fan_out]], size, cores) for k in kinds}
        rounds = take_turns(contenders, ROUNDS)
        yield {
            "place": place,
            "fan-out": fan_out,
            "bytes": size,
            "cores": cores,
            "bridge, frames/s": typical(rounds, "bridge"),
            **{kind: ratio(rounds, kind, "bridge") for kind in hops if kind != "bridge"},
            "raw / scapy": ratio(rounds, "raw", "scapy") if "scapy" in kinds else None,
        }


def _delays(hops: dict[str, Hop], entry: Entry) -> Iterator[Row]:
    markers = {kind: frame(entry, SIZES[0] + marker_bytes(0), kind) for kind in hops}
    contenders = {kind: partial(hops[kind].delay, FROM_CORE, markers[kind]) for kind in hops}
    contenders[BARE] = partial(hops["bridge"].delay, BARE, markers["bridge"])
    rounds = [{k: each[k] - each[BARE] for k in hops} for each in take_turns(contenders, ROUNDS)]
    nanoseconds = [{kind: 1000 * delay for kind, delay in each.items()} for each in rounds]
    for kind in hops:
        added = f"{typical(nanoseconds, kind) / 1000:.1f}"
        yield {"transit": kind, "added µs": added, "of the bridge": ratio(rounds, kind, "bridge")}


def _many_trees(undo: ExitStack) -> Iterator[Row]:
    """Measure many trees, used in a random order so that no cache can predict the next."""
    many = [tree(number, "transit", 4) for number in range(MANY_TREES)]
    traffic = {"many": Random(0).sample(many, len(many)), "one": many[:1] * len(many)}
    for kind in "ebpf", "raw":
        hops = {"many": Hop(undo, kind, many), "one": Hop(undo, kind, many[:1])}
        contenders = {
            name: rate(hop, kind, traffic[name], SIZES[0], 1) for name, hop in hops.items()
        }
        rounds = take_turns(contenders, ROUNDS)
        yield {"plane": kind, "trees": MANY_TREES, "of one tree": ratio(rounds, "many", "one")}


def _beside_a_tree(undo: ExitStack, part: str) -> Iterator[Row]:
    """Measure BIER's or a function's transit at a fan-out of 4, beside a labelled tree's."""
    cases = {"tree": tree(0, "transit", 4)}
    if part == "bier":
        cases |= {f"BIER, {bits} bits": bift(bits, bits, 4) for bits in (64, 256, 1024)}
    else:
        cases["function"] = with_function(tree(1, "transit", 4))
    for kind in "ebpf", "raw":
        hop = Hop(undo, kind, list(cases.values()))
        contenders = {name: rate(hop, kind, [each], SIZES[0], 1) for name, each in cases.items()}
        rounds = take_turns(contenders, ROUNDS)
        for name in list(cases)[1:]:
            speeds = {"frames/s": typical(rounds, name), "of a tree": ratio(rounds, name, "tree")}
            yield {"plane": kind, "transit": name, **speeds}


def tables(*words: str) -> Iterator[list[Row]]:
    """Yield the named tables, or all: each of PLACES, `delay`, `trees`, `bier` and `function`."""
    parts = chosen(words, (*PLACES, "delay", "trees", "bier", "function"))
    cases = list(product(PLACES, FAN_OUTS))
    trees = {case: tree(number, *case) for number, case in enumerate(cases)}
    with ExitStack() as undo:
        kinds = PEERS if {*PLACES, "delay"}.intersection(parts) else ()
        hops = {kind: Hop(undo, kind, list(trees.values())) for kind in kinds}
        for part in parts:
            if part in PLACES:
                yield list(_rates(hops, trees, part))
            elif part == "delay":
                yield list(_delays(hops, trees["transit", 1]))
            else:
                yield list(_many_trees(undo) if part == "trees" else _beside_a_tree(undo, part))
