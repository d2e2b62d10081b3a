"""Defines the study for `lsrd reproduce erm`, which measures tree cost and link stress on random
graphs, as section 5 of Yang and Mohapatra's paper on edge-router multicast (ERM) does.
"""

from collections.abc import Callable, Iterator
from functools import partial
from random import Random
from statistics import fmean

from lsrd.experiments import networks
from lsrd.experiments.footprint import footprint_of
from lsrd.experiments.reference import Reference
from lsrd.experiments.study import Claim, Plot, Row, Study, Table, Tables, grid
from lsrd.experiments.timers import LSPS_ON_REQUEST, with_static_blac, without_refreshes
from lsrd.sim.network import Network
from lsrd.topology.plan import Plan

DEGREES = 3.5, 10, 20
STRESS_LIMIT = 2

DENSE, ERM, ERM2, LIMITED, STEINER = "dense", "ERM", "ERM2", "ERM2, limit 2", "Steiner"
_GROUPS = {DENSE: "239.0.0.1", ERM: "239.0.0.2", ERM2: "239.0.0.3", LIMITED: "239.0.0.4"}
_DELAY, _BETWEEN_JOINS = 10e-6, 0.01

_METHOD = """
Each run draws a graph by the paper's Table 1, which gives no α or β. Here β is 0.15 in the Waxman
models. In the locality model the radius is 0.25, and β is α/20. α is solved for the mean degree. A
part of the graph that is left apart gets one link to the largest, where the two are nearest. Every
link costs 1.

Edge routers are drawn at random, and each has a host. The first sends, and the others join one by
one. A group's size counts the sender's router. At each size one datagram is followed over the
links. The paper's DVMRP is dense mode. The RP of ERM, and the manager of ERM2, is the sender's
router. LSPs are made on request, and nothing is refreshed within a run.

Relative cost is the datagram's copies on all links, over the sum of the unicast paths. Only that
sum and the Steiner tree, by Mehlhorn's approximation, are computed. A link is stressed if it
carries several copies one way. The paper's mean stress of 2 to 3, with under a fifth of links
stressed, is taken to be among the stressed links, where it cannot be under 2; the CSV also has the
mean over all links. The stress limit is a preference, and counts only a parent's own links, so some
link may still exceed it. Stretch is a member's hops over the fewest possible. A claim is judged for
each degree, over the three models and all sizes unless it says otherwise.
"""


def grow(
    model: str, degree: float, seed: int, nodes: int, sizes: list[int]
) -> dict[str, list[Row]]:
    """Draw one graph, let members join one by one, and measure each kind of tree at each size."""
    random = Random(f"{model} {degree} {seed}")
    graph = networks.flat_random_graph(model, nodes, degree, random)
    edges = random.sample(range(nodes), sizes[-1])
    topology = networks.topology_of(graph, edges)
    routers, hosts = [f"r{n}" for n in edges], [f"h{n}" for n in edges]
    root = str(Plan(topology).router_ids[routers[0]])
    groups = {
        _GROUPS[ERM]: {"mode": "erm", "rp": root},
        **{_GROUPS[each]: {"mode": "erm2", "manager": root} for each in (ERM2, LIMITED)},
    }
    config = without_refreshes(with_static_blac(root) | LSPS_ON_REQUEST | {"groups": groups})
    net = Network(topology, seed=seed, config=config, delay=_DELAY)
    reference, rows = Reference(net.plan), []
    for group in _GROUPS.values():
        net.stream(hosts[0], group, count=1)
    net.run(1)
    for tree, group in _GROUPS.items():
        for router in routers if tree == LIMITED else ():
            net.reload(router, {"erm2": {"stress-limit": STRESS_LIMIT}})
        for size, host in enumerate(hosts[1:], 2):
            net.join(host, group)
            net.run(_BETWEEN_JOINS)
            if size in sizes:
                footprint = footprint_of(net, hosts[0], group)
                measures = footprint.row(reference, routers[0], routers[1:size])
                served = len(footprint.delays) / (size - 1)
                rows.append({"tree": tree, "size": size, **measures, "served": served})
    for size in sizes:
        cost = reference.steiner_cost(routers[:size])
        relative = cost / reference.unicast_cost(routers[0], routers[1:size])
        about = {"tree": STEINER, "size": size, "tree_cost": cost, "relative_cost": relative}
        rows.append(dict.fromkeys(rows[0]) | about)
    drawn = {"alpha": graph.graph["alpha"], "mean_degree": 2 * graph.number_of_edges() / nodes}
    return {"trees": rows, "graphs": [drawn]}


def study(quick: bool) -> Study:
    nodes, seeds = (32, 2) if quick else (1024, 5)
    sizes = [5, 10, 15] if quick else [5, 10, 25, 50, 100, 150, 200, 250, 300]
    more = {"nodes": nodes, "sizes": sizes}
    return Study(
        "Edge Router Multicasting with MPLS Traffic Engineering, by Yang and Mohapatra",
        _METHOD,
        more | {"edge routers": sizes[-1], "models": networks.MODELS, "mean degrees": DEGREES},
        grid(grow, more, degree=DEGREES, model=networks.MODELS, seed=range(1, seeds + 1)),
        [
            _plot("cost", "Relative tree cost (Fig. 5)", "relative_cost", "Tree cost / unicast"),
            _plot(
                "stress-mean",
                "Mean stress (Fig. 6)",
                "mean_stress_if_stressed",
                "Copies on a stressed link",
            ),
            _plot(
                "stress-max", "Maximum stress (Fig. 6)", "max_stress", "Copies on the worst link"
            ),
            _plot(
                "stressed", "Stressed links (Fig. 6)", "stressed_share", "Share of the tree's links"
            ),
            _plot("stretch", "Path stretch", "stretch", "Hops / fewest hops"),
        ],
        [claim for degree in DEGREES for claim in _claims(degree, sizes[-1])],
    )


def _plot(name: str, title: str, column: str, label: str) -> Plot:
    x, panels = ("size", "Edge routers in the group"), "{model}, degree {degree:g}"
    return Plot(name, title, "trees", x, (column, label), "{tree}", panels)


def _claims(degree: float, everyone: int) -> Iterator[Claim]:
    def claim(
        text: str, paper: str, what: str, measure: Callable[[Table], float], **limits: float
    ) -> Claim:
        def on_tables(tables: Tables) -> float:
            return measure(tables["trees"].where(degree=degree))

        return Claim(text, paper, what, on_tables, case=f"degree {degree:g}", **limits)

    def ratio(column: str, one: str, other: str, table: Table) -> float:
        points = (part for _, part in table.by("model", "size"))
        return fmean(
            p.where(tree=one).mean(column) / p.where(tree=other).mean(column) for p in points
        )

    def mean(column: str, tree: str, table: Table) -> float:
        return table.where(tree=tree).mean(column)

    def worst(tree: str, table: Table) -> float:
        return float(max(table.where(tree=tree).values("max_stress")))

    def cost(one: str, other: str) -> Callable[[Table], float]:
        return partial(ratio, "relative_cost", one, other)

    yield claim(
        "Every member is served",
        "assumed",
        "the least share",
        lambda t: min(t.values("served")),
        least=1,
    )
    yield claim(
        "ERM costs the most",
        "worst",
        "its cost over the dearer of dense and ERM2",
        lambda t: min(cost(ERM, DENSE)(t), cost(ERM, ERM2)(t)),
        least=1,
    )
    yield claim(
        "ERM2 costs less than DVMRP", "less", "its cost over dense", cost(ERM2, DENSE), most=1
    )
    yield claim(
        "ERM2 is near the optimum", "near", "its cost over Steiner", cost(ERM2, STEINER), most=1.15
    )
    yield claim(
        "With all edge routers, DVMRP saves only half",
        "0.5",
        "its relative cost",
        lambda t: mean("relative_cost", DENSE, t.where(size=everyone)),
        least=0.4,
        most=0.6,
    )
    for tree in ERM, ERM2:
        yield claim(
            f"{tree} has a mean stress of 2 to 3",
            "2 to 3",
            "the mean",
            partial(mean, "mean_stress_if_stressed", tree),
            least=2,
            most=3,
        )
        yield claim(
            f"{tree} stresses few links",
            "under 0.2",
            "the share",
            partial(mean, "stressed_share", tree),
            most=0.2,
        )
    yield claim(
        "ERM's maximum stress is much above ERM2's",
        "much higher",
        "their ratio",
        partial(ratio, "max_stress", ERM, ERM2),
        least=2,
    )
    yield claim(
        "The worst stress is nearly 40",
        "nearly 40",
        "ERM's worst",
        partial(worst, ERM),
        least=30,
        most=50,
    )
    yield claim(
        "A limit lowers the stress",
        "easily",
        "the maximum with a limit of 2 over that without",
        partial(ratio, "max_stress", LIMITED, ERM2),
        most=0.95,
    )
    yield claim(
        "The limit raises the cost",
        "worse",
        "the cost with it over that without",
        cost(LIMITED, ERM2),
        least=1.001,
    )
    yield claim(
        "ERM2 has low delay", "low", "its stretch", partial(mean, "stretch", ERM2), most=1.5
    )
