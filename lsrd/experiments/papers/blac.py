"""Defines the study for `lsrd reproduce blac`, which checks the claims of the BLAC paper by
Samadian-Barzoki, Bag Mohammadi and Yazdani.

The paper has no measurements of its own. This module lists the runs, plots and claims, and
`blac_runs.py` has the simulations.

The BLAC (Broadcast Label Assignment Center) is the router elected to assign domain-wide labels.
"""

from collections.abc import Callable

from lsrd.experiments.papers import blac_runs as runs
from lsrd.experiments.study import Claim, Plot, Study, Tables, grid

_METHOD = """
The paper has no numbers, so its claims are measured as they are worded. Networks are Waxman graphs
of mean degree 4, with a host at every router, and links of 5 ms. The BLAC is static, but for the
elections.

State: four trees grow from few members to all, in dense mode and in ssm, which has a label for each
branch. Rows are those of the MFT, with or without the PIT, and of the LIB. A dense tree is assigned
one label by design, but every router holds it.

Batching: 40 streams start within 200 ms. Layer 2: one datagram goes to every host, in each form.

Unknown labels: a stream of ten datagrams goes to every host. Links lose frames until 100 ms after
its edge router has the label, so some routers miss the Assignment. Flooding has lsrd's TTL cap of
4.

Broadcast: one datagram, after the routers have had time to exchange their paths.

The paper leaves α, β and T to simulation. For α, streams start one by one at the router farthest
from the BLAC. For β and T, a router is astray while it takes none or another for the BLAC, though
that one lives. Then the loss ends, and the BLAC loses power. lsrd's defaults are α = 4, β = 3 and T
= 1 s.
"""


def study(quick: bool) -> Study:
    nodes, small, count, beats, streams = (20, 6, 2, 20, 5) if quick else (128, 32, 20, 200, 30)
    seed, big, little = range(1, count + 1), {"nodes": nodes}, {"nodes": small}
    densities, payloads, losses = [5, 10, 25, 50, 75, 100], [64, 256, 1400], [0, 1, 5, 10]
    delays, degrees = [0, 10, 50] if quick else [0, 5, 10, 20, 50, 100], [3, 4, 8]
    alphas, betas = ([2, 4, 8], [2, 3, 5]) if quick else ([1.5, 2, 4, 8, 16], [2, 3, 5, 8])
    intervals = [1] if quick else [0.5, 1, 2]
    treatments, algorithms = ["learn", "drop", "flood"], ["rpf", "rpb", "extended-rpf"]
    with_streams = little | {"streams": streams}
    return Study(
        "A Mechanism for MPLS Broadcast and Its Extension for Multicast Dense-Mode Support in MPLS,"
        " by Samadian-Barzoki, Bag Mohammadi and Yazdani",
        _METHOD,
        {
            "routers": nodes,
            "routers for batching, α, β and T": small,
            "loss on each link, %": losses,
            "α": alphas,
            "streams for each α": streams,
            "β": betas,
            "T, s": intervals,
            "intervals under loss": beats,
        },
        [
            *grid(runs.state, big | {"densities": densities}, mode=["dense", "ssm"], seed=seed),
            *grid(runs.layer2, big | {"payloads": payloads}, seed=seed[:3]),
            *grid(runs.batching, little, delayed_ms=delays, seed=seed),
            *grid(runs.unknown_labels, big, treatment=treatments, loss=[0, 5, 10], seed=seed),
            *grid(runs.broadcast, big, forwarding=algorithms, degree=degrees, seed=seed[:3]),
            *grid(runs.requests, with_streams, loss=losses, alpha=alphas, seed=seed[:10]),
            *grid(
                runs.elections,
                little | {"beats": beats},
                interval=intervals,
                loss=losses[:3],
                beta=betas,
                seed=seed[:10],
            ),
        ],
        _PLOTS,
        _CLAIMS,
    )


# The plots' axes, each a column and its label. The x axes come first.
_DENSITY, _LOSS = ("density", "Routers with a member, %"), ("loss", "Loss on each link, %")
_DELAYED, _ALPHA, _BETA = ("delayed_ms", "Delayed response, ms"), ("alpha", "α"), ("beta", "β")
_PAYLOAD, _DEGREE = ("payload", "UDP payload, bytes"), ("degree", "Mean degree")

_LABELS = "labels_held", "Labels, over all routers"
_ROWS = "rows", "Rows for one tree"
_ALL_ROWS = "rows_with_prunes", "Rows for one tree"
_KILOBYTES = "kilobytes", "kB on all links"
_FIRST_DELAY = "first_ms", "Delay of a first datagram, ms"
_SAVED = "saved_percent", "Bytes saved, %"
_DELIVERED = "delivered", "Delivered, %"
_MEMBER_COPIES = "copies", "Copies for each member"
_ROUTER_COPIES = "copies", "Copies for each router"
_WAIT = "wait_ms", "Milliseconds"
_REQUESTS = "requests", "Requests for each stream"
_ASTRAY = "astray", "Routers' time astray, %"
_FAILOVER = "failover", "Seconds"

_BY_LOSS, _BY_INTERVAL = "{loss}% loss", "T = {interval:g} s"

_PLOTS = [
    Plot("labels", "Labels that one tree holds", "state", _DENSITY, _LABELS, "{mode}"),
    Plot("rows", "MFT against LIB", "state", _DENSITY, _ROWS, "{mode}"),
    Plot("rows-with-prunes", "MFT and PIT against LIB", "state", _DENSITY, _ALL_ROWS, "{mode}"),
    Plot("batching-bytes", "Assignments for 40 new streams", "batching", _DELAYED, _KILOBYTES, ""),
    Plot("batching-delay", "What batching costs", "batching", _DELAYED, _FIRST_DELAY, ""),
    Plot("layer2", "The layer-2 form", "layer2", _PAYLOAD, _SAVED, "", log=True),
    Plot("unknown-delivery", "Unknown labels", "unknown", _LOSS, _DELIVERED, "{treatment}"),
    Plot("unknown-copies", "Unknown labels", "unknown", _LOSS, _MEMBER_COPIES, "{treatment}"),
    Plot(
        "broadcast", "RPF and its refinements", "broadcast", _DEGREE, _ROUTER_COPIES, "{forwarding}"
    ),
    Plot("alpha-wait", "The wait for a label", "requests", _ALPHA, _WAIT, _BY_LOSS, log=True),
    Plot("alpha-requests", "Repeated Requests", "requests", _ALPHA, _REQUESTS, _BY_LOSS, log=True),
    Plot("beta-astray", "Needless elections", "elections", _BETA, _ASTRAY, _BY_LOSS, _BY_INTERVAL),
    Plot(
        "beta-failover",
        "Replacing a dead BLAC",
        "elections",
        _BETA,
        _FAILOVER,
        _BY_INTERVAL,
        where={"loss": 0},
    ),
]


def _mean(table: str, column: str, **where: object) -> Callable[[Tables], float]:
    return lambda tables: tables[table].where(**where).mean(column)


def _ratio(
    table: str, column: str, key: str, one: object, other: object, **where: object
) -> Callable[[Tables], float]:
    """Return a measure: the column's mean where `key` is `one`, over that where it is `other`."""
    above, below = (_mean(table, column, **where, **{key: each}) for each in (one, other))
    return lambda tables: above(tables) / below(tables)


def _dense_over_ssm(column: str, density: int = 100) -> Callable[[Tables], float]:
    return _ratio("state", column, "mode", "dense", "ssm", density=density)


_OPEN = "left open"
_CLAIMS = [
    Claim(
        "The MFT is smaller than per-branch tables",
        "smaller",
        "its rows over the LIB's, with all members",
        _dense_over_ssm("rows"),
        most=0.95,
    ),
    Claim(
        "So it is with the PIT counted",
        "not counted",
        "the same ratio",
        _dense_over_ssm("rows_with_prunes"),
        most=0.95,
    ),
    Claim(
        "So it is for a sparse group",
        "not claimed",
        "the ratio at 5%, without the PIT",
        _dense_over_ssm("rows", 5),
        most=0.95,
    ),
    Claim(
        "Fewer labels are assigned",
        "fewer",
        "their count over ssm's, with all members",
        _dense_over_ssm("labels_assigned"),
        most=0.95,
    ),
    Claim(
        "Routers use less of their label space",
        "fewer",
        "the labels that they hold over ssm's, with all members",
        _dense_over_ssm("labels_held"),
        most=0.95,
    ),
    Claim(
        "Delayed responses save bandwidth",
        "saves",
        "the bytes at 50 ms over those at 0",
        _ratio("batching", "kilobytes", "delayed_ms", 50, 0),
        most=0.9,
    ),
    Claim(
        "The layer-2 form saves a label",
        "4 bytes",
        "the bytes saved on a copy",
        _mean("layer2", "saved_a_copy"),
        4,
        4,
    ),
    Claim(
        "Dropping unknown labels is less reliable",
        "reduces",
        "its delivery over learning's, at 5% loss",
        _ratio("unknown", "delivered", "treatment", "drop", "learn", loss=5),
        most=0.99,
    ),
    Claim(
        "Flooding them is more reliable",
        "increases",
        "its delivery over dropping's, at 5% loss",
        _ratio("unknown", "delivered", "treatment", "flood", "drop", loss=5),
        least=1.01,
    ),
    Claim(
        "Flooding them wastes bandwidth",
        "wastes",
        "its copies over learning's, at 5% loss",
        _ratio("unknown", "copies", "treatment", "flood", "learn", loss=5),
        least=1.01,
    ),
    Claim(
        "Every broadcast reaches every router",
        "assumed",
        "the least share",
        lambda t: min(t["broadcast"].values("reached")),
        least=1,
    ),
    Claim(
        "RPB sends fewer copies than RPF",
        "fewer",
        "their ratio",
        _ratio("broadcast", "copies", "forwarding", "rpb", "rpf"),
        most=0.95,
    ),
    Claim(
        "So does extended RPF",
        "fewer",
        "their ratio",
        _ratio("broadcast", "copies", "forwarding", "extended-rpf", "rpf"),
        most=0.95,
    ),
    Claim(
        "α = 4 repeats no Request needlessly",
        _OPEN,
        "the Requests for each stream without loss",
        _mean("requests", "requests", alpha=4, loss=0),
        most=1.05,
    ),
    Claim(
        "α = 4 waits little longer than α = 2",
        _OPEN,
        "the ratio at 1% loss",
        _ratio("requests", "wait_ms", "alpha", 4, 2, loss=1),
        most=1.5,
    ),
    Claim(
        "β = 3 and T = 1 s are steady at 1% loss",
        _OPEN,
        "the time astray in %",
        _mean("elections", "astray", beta=3, interval=1, loss=1),
        most=0.1,
    ),
    Claim(
        "They are steady at 5% loss",
        _OPEN,
        "the time astray in %",
        _mean("elections", "astray", beta=3, interval=1, loss=5),
        most=0.1,
    ),
    Claim(
        "They replace a dead BLAC soon",
        _OPEN,
        "the time in seconds",
        _mean("elections", "failover", beta=3, interval=1, loss=0),
        most=4,
    ),
]
