"""Tests that every mode reports its joins and prunes as events with the same fields."""

import json

import pytest

R1, R2, GROUP = "10.255.0.1", "10.255.0.2", "239.1.1.1"


def reported(net, router, topic, **fields):
    events = (json.loads(json.dumps(e.event.as_json())) for e in net.log if e.router == router)
    return [each for each in events if {"topic": topic, **fields}.items() <= each.items()]


@pytest.mark.parametrize(
    ("mode", "by_source", "interface"),
    [
        ("ssm", True, "eth1"),
        ({"mode": "shared", "rp": R1}, False, "eth1"),
        ({"mode": "cbt", "core": R1}, False, "eth1"),
        ({"mode": "erm", "rp": R1}, False, None),
        ({"mode": "erm2", "manager": R1}, True, None),
    ],
    ids=["ssm", "shared", "cbt", "erm", "erm2"],
)
def test_a_member_comes_and_goes(virtual, mode, by_source, interface):
    net = virtual("src-r1 r1-r2 r2-h1", {"groups": {f"{GROUP}/32": mode}})
    net.run(3)
    only = "10.1.1.2" if mode == "ssm" else None
    member = net.join("h1", GROUP, source=only and "src")
    net.stream("src", GROUP)
    net.flows_to(member)
    labels = [row["label"] for row in net.show("r2", "trees") if row["group"] == GROUP]
    net.leave(member)
    net.run(5)

    way = {"source": "10.1.1.2" if by_source else None, "group": GROUP}
    way |= {"neighbor": R1, "interface": interface}
    assert reported(net, "r2", "join", action="sent", **way)[-1]["label"] in labels
    assert reported(net, "r2", "prune", **way)
    hosts = reported(net, "r2", "join", source=only, group=GROUP, interface="eth2")
    assert [each["action"] for each in hosts] == ["joined", "left"]


def test_a_label_is_followed_to_its_end(virtual):
    net = virtual("r1-r2 src-r2", {"blac": {"idle-time": "1s"}})
    net.run(3)
    net.stream("src", GROUP, count=1)
    net.run(0.5)
    label = net.labels("r2")["10.1.1.2", GROUP]
    net.run(5)

    about = {"source": "10.1.1.2", "group": GROUP, "label": label, "ingress": R2}
    assert [e["action"] for e in reported(net, "r1", "label", **about)] == ["assigned", "released"]
    assert [e["action"] for e in reported(net, "r2", "label", **about)] == ["returned"]
