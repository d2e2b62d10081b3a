"""Defines the study for `lsrd reproduce forwarding`, after section 4 of Wang and Crowcroft's paper.

It checks the forwarding entries of the paper's example router R, and measures how well a bandwidth
reservation protects a tree from competing traffic.
"""

from random import Random

from lsrd.experiments.study import Claim, Plot, Row, Study, Tables, grid
from lsrd.sim.network import Network
from lsrd.topology.sketch import from_sketch

CAPACITY, RESERVED = 10, 4
"""Mbit/s."""

_R, _NAMES = "r2", {"eth1": "A", "eth2": "B", "eth3": "C"}
_GRP1, _GRP2 = "239.1.1.1", "239.2.1.1"
_PAYLOAD, _FRAME = 1200, 1250
_PAPER = {
    "a new DVMRP tree": "A > B C",
    "a prune on B": "A > C",
    "a reservation on C": "A > C:RC",
    "the prune times out": "A > B C:RC",
    "a CBT tree": "A C > C",
}

_METHOD = """
The paper has no measurements, only an example. Router R has the interfaces A, B and C, and its
entry is read after each step. DVMRP is dense mode, with prunes that are left to time out. An entry
is written as its in-branches, then > and its out-branches, with RC for a resource context. The
paper's CBT entry would carry nothing down the tree, and would send what comes from C back to C, so
lsrd's differs on purpose.

Then a tree offers 4 Mbit/s to a link of 10 Mbit/s, beside a competing stream, with and without a
reservation of 4 Mbit/s. Rates count whole frames. The seed shifts the two streams against each
other.
"""


def example(seed: int) -> dict[str, list[Row]]:
    """Play the paper's example, and return R's entry after each step beside the paper's."""
    config = {
        "dense": {"prune-refresh": False, "prune-lifetime": "3s"},
        "groups": {_GRP2: {"mode": "cbt", "core": "10.255.0.4"}},
    }
    topology = from_sketch("src-r1-r2 r2-r3-hb r2-r4-hc")
    net = Network(topology, seed=seed, config=config, routers={_R: _with_capacity("eth3")})
    behind_b, _ = net.join("hb", _GRP1), net.join("hc", _GRP1)
    stream = net.stream("src", _GRP1)
    entries = [_entry(net, _GRP1, after=1)]
    net.leave(behind_b)
    entries.append(_entry(net, _GRP1, after=2.5))
    stream.stop()  # or B would be pruned again at once
    net.reserve(_R, "r4", RESERVED * 1e6, _GRP1, source="src")
    entries += [_entry(net, _GRP1, after=0), _entry(net, _GRP1, after=3)]
    net.join("src", _GRP2)
    entries.append(_entry(net, _GRP2, after=1))
    steps = zip(_PAPER.items(), entries, strict=True)
    return {
        "example": [{"step": step, "paper": paper, "lsrd": ours} for (step, paper), ours in steps]
    }


def _entry(net: Network, group: str, after: float) -> str:
    net.run(after)
    (row,) = (each for each in net.show(_R, "trees") if each["group"] == group)
    ins = sorted(_NAMES[way["interface"]] for way in row["in"])
    outs = sorted(_NAMES[way["interface"]] + ":RC" * bool(way["resource"]) for way in row["out"])
    return " ".join([*ins, ">", *outs])


def _with_capacity(interface: str) -> Row:
    return {"interfaces": {interface: {"role": "core", "capacity": f"{CAPACITY}Mbit/s"}}}


def under_load(tree: str, competing: int, seed: int, seconds: float) -> dict[str, list[Row]]:
    """Measure a tree's loss and delay on a link that it shares with a competing stream."""
    topology = from_sketch("r1-r2-h1 src-r1 other-r1")
    net = Network(topology, seed=seed, routers={"r1": _with_capacity("eth1")})
    ours, theirs = net.join("h1", _GRP1), net.join("h1", _GRP2)
    if tree == "reserved":
        net.reserve("r1", "r2", RESERVED * 1e6, _GRP1)
    random = Random(seed)
    for host, group, mbit_s in ("other", _GRP2, competing), ("src", _GRP1, RESERVED):
        net.run(random.uniform(0.5, 0.6))
        if mbit_s:
            net.stream(host, group, rate=mbit_s * 1e6 / 8 / _FRAME, size=_PAYLOAD)
    net.run(seconds)
    for stream in net.streams:
        stream.stop()
    net.drain(1)
    delay = next((1000 * each.mean_delay for each in ours.tally.streams.values()), None)
    lost, others = (
        100 * (1 - m.delivered / m.expected) if m.expected else None for m in (ours, theirs)
    )
    return {"load": [{"loss": lost, "delay_ms": delay, "competitors_loss": others}]}


def _steps_that_differ(tables: Tables, steps: slice) -> float:
    rows = (row for row in tables["example"].rows if row["step"] in list(_PAPER)[steps])
    return sum(row["lsrd"] != row["paper"] for row in rows)


def study(quick: bool) -> Study:
    seconds, seeds = (1.0, 2) if quick else (10.0, 10)
    loads = [0, 5, 10, 15] if quick else [0, 2, 4, 6, 8, 10, 15, 20]
    trees, x = ["reserved", "not reserved"], ("competing", "Competing stream, Mbit/s")
    title = "A tree of 4 Mbit/s on a link of 10"
    example_runs = grid(example, seed=[1])
    load_runs = grid(
        under_load, {"seconds": seconds}, tree=trees, competing=loads, seed=range(1, seeds + 1)
    )
    return Study(
        "A Unified Framework for Multicast Forwarding, by Wang and Crowcroft",
        _METHOD,
        {"seconds": seconds, "competing Mbit/s": loads},
        example_runs + load_runs,
        [
            Plot("loss", title, "load", x, ("loss", "The tree's loss, %"), "{tree}"),
            Plot("delay", title, "load", x, ("delay_ms", "The tree's delay, ms"), "{tree}"),
        ],
        [
            Claim(
                "R's DVMRP entry goes through the four steps",
                "4 steps",
                "the count that differ",
                lambda t: _steps_that_differ(t, slice(4)),
                most=0,
            ),
            Claim(
                "R's CBT entry is as printed",
                "A C > C",
                "the count that differ",
                lambda t: _steps_that_differ(t, slice(4, 5)),
                most=0,
            ),
            Claim(
                "A reserved tree keeps its rate under any load",
                "assumed",
                "its worst loss in %",
                lambda t: max(t["load"].where(tree="reserved").values("loss")),
                most=1,
            ),
            Claim(
                "Without the reservation it does not",
                "assumed",
                "its loss in % beside 15 Mbit/s",
                lambda t: t["load"].where(tree="not reserved", competing=15).mean("loss"),
                least=10,
            ),
        ],
        shown=("example",),
    )
