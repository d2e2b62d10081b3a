"""Replays the example of router R in section 4 of Wang and Crowcroft's forwarding paper."""

R = "r2"
PAPER_NAMES = {"eth1": "A", "eth2": "B", "eth3": "C"}
SKETCH = "src-r1-r2 r2-r3-h2 r2-r4-h1"
"""A leads to the source, B to h2, and C to h1."""
GRP1, GRP2 = "239.1.1.1", "239.2.1.1"
CBT = {"groups": {GRP2: {"mode": "cbt", "core": "10.255.0.4"}}}


def entry(net, group):
    """Return R's In-Branch and Out-Branch-List for a group, as the paper writes them."""
    for row in net.show(R, "trees"):
        if row["group"] == group:
            in_branch = {PAPER_NAMES[way["interface"]] for way in row["in"]}
            return in_branch, {
                (PAPER_NAMES[way["interface"]], way["resource"]) for way in row["out"]
            }
    return None


def test_a_dense_tree_and_then_a_core_based_one(network):
    capacity = {"interfaces": {"eth3": {"role": "core", "capacity": "10Mbit/s"}}}
    timing_out = {"dense": {"prune-refresh": False, "prune-lifetime": "5s"}}
    net = network(SKETCH, timing_out | CBT, {R: capacity})
    member, behind_b = net.listen("h1", GRP1), net.listen("h2", GRP1)

    # A new tree.
    stream = net.stream("src", GRP1, rate=50)
    net.flows_to(member, behind_b)
    assert entry(net, GRP1) == ({"A"}, {("B", None), ("C", None)})

    # A prune on B. The stream then pauses, so that B is not pruned again as soon as it returns.
    net.leave(behind_b)
    net.run_until(lambda: entry(net, GRP1) == ({"A"}, {("C", None)}))
    stream.stop()

    # A reservation on C.
    net.reserve(R, "r4", "4Mbit/s", GRP1, source="src")
    [reservation] = net.show(R, "reservations")
    rc = reservation["resource"]
    assert entry(net, GRP1) == ({"A"}, {("C", rc)})

    # The prune times out.
    net.run_until(lambda: not net.show(R, "pit"))
    assert entry(net, GRP1) == ({"A"}, {("B", None), ("C", rc)})
    net.finish(member)

    # A request for a CBT tree comes from A, and C leads to the core.
    net.join("src", GRP2)
    assert net.run_until(lambda: entry(net, GRP2)) < 1
    assert entry(net, GRP2) == ({"A", "C"}, {("A", None), ("C", None)})
    assert entry(net, GRP1) == ({"A"}, {("B", None), ("C", rc)})

    # What comes from A has only C for its Out-Branch-List, as in the paper.
    net.run_until(lambda: net.show("r1", "cbt")[0]["state"] == "on-tree")
    net.stream("src", GRP2, rate=50)
    assert {sender for sender, _ in net.carried()} == {"src", "r1", R}
    assert {sender for sender, _ in net.carried("r1", R)} == {"r1"}
