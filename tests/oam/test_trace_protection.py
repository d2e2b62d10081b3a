"""Tests that traces, tables and metrics show a protected stream's trees."""

from dataclasses import replace

import pytest

from lsrd.cli.trace import print_trace
from lsrd.control.readable import readable_rows
from lsrd.daemon.metrics.series import series_of
from lsrd.sim import from_sketch
from tests.modes.test_protection import GROUP, IPV6_GROUP, RING, flowing, protected, status
from tests.stories import Virtual


def network(kind, sketch=RING, group=GROUP):
    net = Virtual(from_sketch(sketch), config=protected(kind), ipv6=True)
    flowing(net, group, rate=20)
    return net


def ways(net, trace):
    names = {str(address): name for name, address in net.plan.router_ids.items()}
    return {
        tree["colour"]: " ".join(names[hop["router"]] for hop in tree["hops"])
        for tree in trace["trees"]
    }


def colour_by(net, router):
    """Return the colour of r3's tree that crosses a router."""
    return "red" if str(net.plan.router_ids[router]) in status(net)["red"] else "blue"


@pytest.mark.parametrize(("kind", "group"), [("standby", GROUP), ("hitless", IPV6_GROUP)])
def test_a_trace_follows_each_tree(kind, group, capsys):
    net = network(kind, group=group)

    trace = net.trace("r3", "src", group)

    short, long = colour_by(net, "r2"), colour_by(net, "r5")
    assert ways(net, trace) == {short: "r3 r2 r1", long: "r3 r5 r4 r1"}
    assert [(tree["arrives"], tree["findings"]) for tree in trace["trees"]] == [(True, [])] * 2
    assert ways(net, net.trace("r5", "src", group)) == {long: "r5 r4 r1"}
    print_trace(trace)
    said = capsys.readouterr().out
    assert f"{kind}: protected" in said
    assert f"by the {short} tree" in said


@pytest.mark.parametrize("silent", ["data", "all"])
def test_a_trace_finds_where_one_colour_is_broken(silent, capsys):
    net = network("hitless")
    broken = colour_by(net, "r4")
    if silent == "all":
        net.cut("r4", "r5", silent=True)
    else:
        table = net.router("r4").host.table
        table.plane.install(replace(next(each for each in table if each.colour), accepts=()))
    net.run(0.1)

    trace = net.trace("r3", "src", GROUP)

    (tree,) = (each for each in trace["trees"] if not each["arrives"])
    (finding,) = tree["findings"]
    assert (trace["arrives"], trace["findings"], tree["colour"]) == (True, [], broken)
    assert (finding["hop"], finding["router"]) == (2, str(net.plan.router_ids["r4"]))
    assert finding["cause"] == ("dead-daemon" if silent == "all" else "lost")
    assert ("a link to it has failed" in finding["text"]) == (silent == "all")
    print_trace(trace)
    assert f"not fully protected: the {broken} tree carries no data" in capsys.readouterr().out


def test_a_trace_keeps_the_colours_apart_on_a_bridge_and_names_it():
    net = network("standby", "src-r0-r1 r1-r2-r3 r1-r4-r3 r3-h1")

    trace = net.trace("r3", "src", GROUP)

    assert sorted(ways(net, trace).values()) == ["r3 r2 r1 r0", "r3 r4 r1 r0"]
    for tree in trace["trees"]:
        assert tree["hops"][-1]["out_labels"] == [tree["hops"][-2]["in_label"]]
    assert "every path crosses" in trace["protection"]["problem"]


def test_tables_and_metrics_show_both_trees_and_the_one_in_use():
    net = network("standby")
    used, spare = colour_by(net, "r2"), colour_by(net, "r5")

    def metric(name):
        _, series = series_of(net.router("r3").protocols["ssm"].metrics())[name]
        return {labels[-1][1]: value for labels, value in series.items()}

    rows = [row for row in net.show("r3", "trees") if row["colour"]]
    assert {row["colour"]: row["in_use"] for row in rows} == {used: True, spare: False}
    labels = {row["colour"]: row["label"] for row in rows}
    assert {row["colour"]: row["in_label"] for row in net.show("r3", "lsg")} == labels
    (branch,) = net.show("r2", "lib")
    assert (branch["fec"].split()[-1], branch["out_label"]) == (used, labels[used])
    assert all("colour" not in row for row in readable_rows("trees", net.show("r1", "trees")))
    assert metric("stream_protected") == {"standby": 1}

    net.cut("r1", "r2", silent=True)
    net.run(2.1)

    assert metric("stream_protected") == {"standby": 0}
    assert metric("coloured_tree_in_use") == metric("coloured_tree_carrying") == {used: 0, spare: 1}
