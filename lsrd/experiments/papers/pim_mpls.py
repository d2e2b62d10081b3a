"""Defines the study for `lsrd reproduce pim-mpls`, which replays the example in the PIM-over-MPLS
paper by Boudani, Cousin, Jawhar and Doughan: its timeline, its label tables and its Fig. 8.
"""

from collections import Counter
from ipaddress import IPv4Address
from random import Random

from lsrd.experiments.study import Claim, Plot, Row, Study, Tables, grid
from lsrd.forwarding import ipv4, mpls
from lsrd.services.pim.messages import JoinPrune
from lsrd.sim.links import Payload, VirtualPort
from lsrd.sim.network import Network
from lsrd.topology.sketch import from_sketch

SKETCH = "src-r5-r4-r3 r3-r0-h0 r3-r1-h1 r3-r2-h2"
GROUP = IPv4Address("232.0.0.8")
RATE, SIZE = 100, 1000
T0, T1, T2, DUMP, T3, T4, END = 1.0, 2.0, 5.0, 6.0, 7.0, 8.0, 10.0
BIN = 0.1

_METHOD = """
The network is rebuilt from the paper's dumps: links 5-4, 4-3, 3-0, 3-1 and 3-2, with the source at
5. The paper gives no times or rates. Here each of the three streams sends 100 datagrams of 1,000
bytes a second, and the seed shifts its start by up to one datagram. A leave takes IGMP's usual 2 s.

In the dumps an interface is the number of the router that it leads to, as in the paper. Labels are
drawn at random, so they agree only up to renaming. Unicast rows are those for the other routers'
ids.
"""


def example(seed: int) -> dict[str, list[Row]]:
    config = {"ldp": {}, "ssm": {"join-interval": "1m"}}
    net, random = Network(from_sketch(SKETCH), seed=seed, config=config), Random(seed)
    start, timeline = net.now, list[Row]()
    carried, signalled = Counter[tuple[str, int]](), list[float]()

    def see(port: VirtualPort, payload: Payload) -> None:
        if not isinstance(payload, bytes):
            signalled.extend([net.now - start] * isinstance(payload.message, JoinPrune))
        elif (port.attachment.node, port.peer.attachment.node) == ("r4", "r3"):
            ip = mpls.end_of_stack(payload) or mpls.ETHERNET
            kind = "unicast" if ipv4.is_unicast(payload[ip + 16 : ip + 20]) else "multicast"
            carried[kind, int((net.now - start) / BIN)] += len(payload)

    def at(time: float, event: str) -> None:
        net.run(max(0.0, start + time - net.now))
        timeline.append({"time": time, "event": event})

    def send(to: str | None = None) -> None:
        net.run(random.uniform(0, 1 / RATE / 3))
        net.stream("src", GROUP, rate=RATE, size=SIZE, to=to)

    net.taps.append(see)
    at(0, "0 and 1 join")
    first, second = (net.join(host, GROUP, source="src") for host in ("h0", "h1"))
    at(T0, "T0: 5 starts the multicast, and unicast to 0 and 2")
    for to in None, "h0", "h2":
        send(to)
    at(T1, "T1: 0 leaves")
    net.leave(first)
    at(T2, "T2: 2 joins")
    net.join("h2", GROUP, source="src")
    at(DUMP, "the tables are dumped")
    dumps = [row for router in ("r4", "r3") for row in _dump(net, router)]
    at(T3, "T3: the multicast stops")
    net.streams[0].stop()
    at(T4, "T4: it starts again")
    send()
    at(END, "the end")
    for stream in net.streams:
        stream.stop()
    net.drain(BIN)
    bandwidth = [
        {"traffic": name, "time": round((number + 0.5) * BIN, 2), "mbit_s": 8e-6 * size / BIN}
        for name, kinds in _TRAFFIC.items()
        for number in range(round(END / BIN))
        for size in [sum(carried[kind, number] for kind in kinds)]
    ]
    outcome = {
        "delivered": second.delivered / second.expected,
        "duplicates": sum(member.duplicates for member in net.members),
        "joins_after_the_stop": sum(time >= T3 for time in signalled),
    }
    return {"timeline": timeline, "dumps": dumps, "bandwidth": bandwidth, "outcome": [outcome]}


_TRAFFIC = {"total": ("unicast", "multicast"), "unicast": ("unicast",), "multicast": ("multicast",)}


def _dump(net: Network, router: str) -> list[Row]:
    """Return a router's LSG and LIB rows, with interfaces named as the paper names them."""
    far_ends = {name: port.peer.attachment.node[1:] for name, port in net.ports[router].items()}
    ids = {f"{address}/32" for address in net.plan.router_ids.values()}
    lib = [row for row in net.show(router, "lib") if row["owner"] == "ssm" or row["fec"] in ids]
    return [
        {
            "router": router[1:],
            "table": table,
            "traffic": "multicast" if row["owner"] == "ssm" else "unicast",
            "in_interface": far_ends.get(row["in_interface"]),
            "in_label": row["in_label"],
            "out_interface": far_ends.get(row.get("out_interface")),
            "out_label": row.get("out_label"),
        }
        for table, rows in (("LSG", net.show(router, "lsg")), ("LIB", lib))
        for row in rows
        if table == "LSG" or row["out_interface"]
    ]


_PAPERS_ROWS = {
    "multicast": ["4 LSG 5>", "4 LIB 5>3", "3 LSG 4>", "3 LIB 4>1", "3 LIB 4>2"],
    "unicast": [
        *["4 LIB >3"] * 4,
        "4 LIB >5",
        *["3 LIB >4"] * 2,
        "3 LIB >0",
        "3 LIB >1",
        "3 LIB >2",
    ],
}


def _differences(tables: Tables, traffic: str) -> float:
    """Count the rows that only the paper has or only lsrd has, in the worst seed."""
    theirs, counts = Counter(_PAPERS_ROWS[traffic]), []
    for _, dump in tables["dumps"].by("seed"):
        ours = Counter(
            f"{r['router']} {r['table']} {r['in_interface'] or ''}>{r['out_interface'] or ''}"
            for r in dump.where(traffic=traffic).rows
        )
        counts.append((ours - theirs).total() + (theirs - ours).total())
    return max(counts)


def _label_mismatches(tables: Tables) -> float:
    """Count the seeds in which router 4 does not send with the label that router 3 expects."""
    dumps = (each for _, each in tables["dumps"].where(traffic="multicast").by("seed"))
    return sum(
        {*each.where(router="4").values("out_label")}
        != {*each.where(router="3").values("in_label")}
        for each in dumps
    )


def _multicast_over_one_unicast(tables: Tables) -> float:
    """Return multicast's bandwidth over one unicast stream's, while there are two members."""
    rows = [row for row in tables["bandwidth"].rows if T2 + BIN < row["time"] < T3]
    multicast, unicast = (
        sum(r["mbit_s"] for r in rows if r["traffic"] == kind) for kind in ("multicast", "unicast")
    )
    return float(multicast / (unicast / 2))


def study(quick: bool) -> Study:
    axes = ("time", "Seconds"), ("mbit_s", "Mbit/s")
    return Study(
        "Multicast Routing Simulator over MPLS Networks, by Boudani, Cousin, Jawhar and Doughan",
        _METHOD,
        {"datagrams a second": RATE, "bytes": SIZE},
        grid(example, seed=range(1, 4 if quick else 21)),
        [Plot("fig-8", "Bandwidth from router 4 to 3 (Fig. 8)", "bandwidth", *axes, "{traffic}")],
        [
            Claim(
                "The multicast rows of 4 and 3 are as dumped",
                "5 rows",
                "the count that differ",
                lambda t: _differences(t, "multicast"),
                most=0,
            ),
            Claim(
                "So are their unicast rows",
                "10 rows",
                "the count that differ",
                lambda t: _differences(t, "unicast"),
                most=0,
            ),
            Claim(
                "4 sends with the label that 3 takes",
                "6 and 6",
                "the count of seeds in which not",
                _label_mismatches,
                most=0,
            ),
            Claim(
                "Link 3-4 carries one copy for two members",
                "one",
                "multicast over one unicast stream",
                _multicast_over_one_unicast,
                0.98,
                1.02,
            ),
            Claim(
                "A member that stays gets everything",
                "assumed",
                "the least share",
                lambda t: min(t["outcome"].values("delivered")),
                least=1,
            ),
            Claim(
                "The source restarts without signalling",
                "assumed",
                "the count of Join/Prunes",
                lambda t: max(t["outcome"].values("joins_after_the_stop")),
                most=0,
            ),
        ],
        shown=("timeline", "dumps"),
    )
