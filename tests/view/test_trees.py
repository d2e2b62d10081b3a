"""Tests that the view draws the copies that the links really carry, with the same labels."""

import math
from collections import defaultdict
from functools import partial
from ipaddress import IPv4Address

import pytest

from lsrd.errors import BadInput
from lsrd.scenario.player import run_events
from lsrd.scenario.setup import set_up_run
from lsrd.sim import Network, from_sketch
from lsrd.topology.model import NodeKind
from lsrd.view import crossings, replay, trees
from lsrd.view.rates import Rates
from lsrd.view.router_state import RouterState
from tests.command import PROJECT
from tests.frames import parts

LANS = "src-lan1-r1 lan1-r2 r1-lan2-lan3-r3 r2-lan2 lan3-r4 r3-r5 r3-r5 r5-lan4-h1 lan4-h2 r4-h3"
RP = {"mode": "shared", "rp": "10.255.0.3"}


def prepared(topology, scenario, mode=None):
    return set_up_run(topology, scenario, seed=1, mode=mode, members=None, hosts=None)


def last_scene(topology, script):
    """Return the final scene, with rates as a live page would compute them twice a second."""
    network, states, rates = replay._RecordedNetwork(topology, script, 1), {}, {}

    def read():
        states.clear()
        for name in network.running():
            states[name] = RouterState.take(partial(network.show, name))
            rates[name] = Rates(network.now, states[name], rates.get(name))

    for turn in range(math.ceil(2 * script.duration)):
        network._clock.call_at(network.now + turn / 2, read)
    run_events(script, network)
    read()
    network.snapshot(network.running())
    recorded = network.pool.values[network.frames[-1]["scene"]]
    moment = trees.NetworkState(network._cabling, states, recorded["down"], network._hops, rates)
    return recorded | {"trees": trees.find_trees(moment)[0]}


def drawn(scene):
    return {
        (tree["source"], tree["group"]): {
            (copy["link"], copy["side"], copy["labels"]) for copy in tree["copies"] if copy["rate"]
        }
        for tree in scene["trees"]
    }


def carried(topology, script):
    """Return the copies of the last half second, except what a LAN floods to an edge router."""
    network = Network(topology, **script.network.model_dump())
    since, copies = network.now + script.duration - 0.5, defaultdict(set)

    def tap(port, payload):
        attachment, far = port.attachment, port.peer.attachment
        if not isinstance(payload, bytes) or network.now < since:
            return
        labels, packet = parts(payload)
        packet = packet[40:] if labels and packet[0] == 0x50 else packet  # BIER, with 256 bits
        packet = packet[20:] if packet[9] == 4 else packet
        tree = str(IPv4Address(packet[12:16])), str(IPv4Address(packet[16:20]))
        kinds = [topology.nodes[each.node].kind for each in (attachment, far)]
        if attachment.role == "edge" and kinds == [NodeKind.LAN, NodeKind.LSR]:
            return
        side = int(attachment.link.a.node != attachment.node)
        copies[tree].add(
            (topology.links.index(attachment.link), side, tuple(each[0] for each in labels))
        )

    network.taps.append(tap)
    run_events(script, network)
    return copies


def test_every_mode_is_drawn_as_the_links_carry_it():
    labs = PROJECT / "containerlab"
    network = prepared(labs / "modes.clab.yml", labs / "modes-streams.yml")

    scene = last_scene(*network)

    assert drawn(scene) == carried(*network)
    modes = {tree["mode"]: tree for tree in scene["trees"]}
    assert len(modes) == 10
    assert all(9 <= tree["rate"] <= 11 for tree in scene["trees"])
    in_lsps = {mode for mode, tree in modes.items() if any(c["tunnelled"] for c in tree["copies"])}
    assert in_lsps == {"shared", "cbt", "erm", "erm-dense", "erm2"}
    assert scene["marks"] == [("r1", "BLAC"), ("r4", "RP"), ("r4", "core"), ("r4", "manager")]


@pytest.mark.parametrize(
    "groups",
    ["dense", RP, RP | {"plain-ip": True}, {"mode": "cbt", "core": "10.255.0.3"}, "bier"],
    ids=str,
)
def test_two_senders_across_lans_and_parallel_links(groups):
    events = [
        {"join": ["src", "h1", "h3"]},
        {"stream": "src", "rate": 10},
        {"stream": "h3", "rate": 30},
    ]
    scenario = {"duration": "2s", "config": {"groups": {"239.0.0.0/8": groups}}, "events": events}
    topology, script = prepared(from_sketch(LANS), scenario)

    scene = last_scene(topology, script)

    for tree, copies in carried(topology, script).items():
        extra = [topology.links[link] for link, *_ in drawn(scene)[tree] - copies]
        assert copies <= drawn(scene)[tree]
        assert {link.a.node for link in extra} <= {"lan1"}  # where the stream is taken in
    assert [tree["sender"] for tree in scene["trees"]] == ["src", "h3"]
    for tree, rate in zip(scene["trees"], (10, 30), strict=True):
        assert all(abs(copy["rate"] - rate) <= 1 for copy in tree["copies"])


def test_a_shared_tree_is_drawn_before_it_has_a_sender():
    config = {"groups": {"239.0.0.0/8": RP | {"backup-rp": "10.255.0.2"}}}
    scenario = {"duration": "1s", "config": config, "events": [{"join": "h1"}]}

    scene = last_scene(*prepared(from_sketch("h1-r1-r2-r3-src"), scenario))

    [tree] = scene["trees"]
    assert (tree["source"], tree["rate"]) == (None, 0)
    assert {(copy["link"], copy["side"]) for copy in tree["copies"]} >= {(0, 1), (1, 1)}
    assert {("r3", "RP"), ("r2", "backup RP")} < set(scene["marks"])
    assert scene["members"] == [("h1", "239.1.1.1")]


def test_a_tree_ends_at_a_dead_daemon():
    events = [{"join": "h1"}, {"stream": "src"}, {"at": "1s", "kill": "r2"}]

    scene = last_scene(
        *prepared(from_sketch("src-r1-r2-r3-h1"), {"duration": "2.5s", "events": events})
    )

    assert scene["dead"] == ["r2"]
    assert {link for copies in drawn(scene).values() for link, *_ in copies} == {0, 1}


def test_a_live_branch_has_its_own_rate_after_a_reroute():
    """h1's branch has carried everything, though most of it came by the old way."""
    events = [{"join": ["h1", "h2"]}, {"stream": "src", "rate": 100}]
    events += [{"at": "2.4s", "cut": ["r1", "r3"], "convergence": "1ms"}]
    sketch = "src-r1-r3-h1 r1-r2-r3 r2-h2"
    topology, script = prepared(from_sketch(sketch), {"duration": "3s", "events": events})

    [tree] = last_scene(topology, script)["trees"]

    ends = ((topology.links[copy["link"]].ends, copy) for copy in tree["copies"])
    rates = {pair[c["side"]].node + pair[1 - c["side"]].node: c["rate"] for pair, c in ends}
    assert rates["r1r2"] == pytest.approx(100, abs=2)
    assert rates["r3h1"] == pytest.approx(100, abs=2)
    assert 50 <= rates["r2r3"] <= 60  # since the reading before the cut, or since the cut


def test_uneven_packets_are_rounded_past_their_limit_and_a_note_says_so(monkeypatch):
    events = [{"join": "h1"}, {"at": "100ms", "stream": "src", "rate": 1000, "count": 500}]
    scenario = {"duration": "1s", "network": {"loss": "20%"}, "events": events}
    network = prepared(from_sketch("src-r1-h1"), scenario)

    def runs_toward_h1():
        recording = replay.record_replay(*network, 1)
        [stream] = recording["pool"][recording["crossings"]]["239.1.1.1 1 0"]
        return len(stream["runs"]), sum(run[2] for run in stream["runs"]), recording["limits"]

    runs, packets, notes = runs_toward_h1()
    assert (runs > 40, notes) == (True, [])

    for module in crossings, replay:
        monkeypatch.setattr(module, "MAX_RUNS", 1)
    fewer, same, [note] = runs_toward_h1()
    assert (fewer < 10, same, "rounded" in note) == (True, packets, True)


def test_the_limits(monkeypatch):
    events = [{"stream": "src", "group": f"239.1.1.{n}"} for n in range(trees.MAX_TREES + 3)]
    network = prepared(from_sketch("src-r1-h1"), {"duration": "200ms", "events": events})

    scene = last_scene(*network)
    assert (len(scene["trees"]), scene["total"]) == (trees.MAX_TREES, len(events))

    monkeypatch.setattr(replay, "MAX_CHANGES", 0)
    monkeypatch.setattr(replay, "MAX_EVENTS", 5)
    recording = replay.record_replay(*network, 1)
    assert (len(recording["events"]), len(recording["frames"]), len(recording["notes"])) == (
        5,
        3,
        2,
    )

    monkeypatch.setattr(replay, "MAX_BYTES", 1000)
    with pytest.raises(BadInput, match="the replay is over the limit"):
        replay.record_replay(*network, 1)


@pytest.mark.parametrize("kind", ["standby", "hitless"])
def test_a_protected_stream_is_drawn_in_two_colours(kind):
    events = [{"join": "h1", "source": "src"}, {"at": "200ms", "stream": "src", "rate": 20}]
    ring = from_sketch("src-r1-r2-r3-h1 r1-r4-r5-r3")
    network = prepared(ring, {"duration": "2200ms", "events": events}, f"ssm-{kind}")

    (tree,) = last_scene(*network)["trees"]
    recording = replay.record_replay(*network, 1)

    (state,) = tree["protection"]
    assert (state["node"], state["protection"], state["problem"]) == ("r3", kind, None)
    colours = [copy["colour"] for copy in tree["copies"] if copy["labels"]]
    assert sorted(map(colours.count, ["red", "blue"])) == [2, 3]
    in_use = [copy["colour"] for copy in tree["copies"] if copy.get("in_use")]
    assert in_use == [state["in_use"]] * (kind == "standby")
    assert len(recording["pool"][recording["crossings"]]) == len(tree["copies"]) == 7
