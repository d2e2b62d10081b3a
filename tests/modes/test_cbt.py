"""Tests core-based trees: joining, keepalives, flushes, and senders on and off the tree."""

from tests.frames import parts

CBT = {"groups": {"239.1.0.0/16": {"mode": "cbt", "core": "10.255.0.1"}}}
STAR = "r1-r2 r2-r3-h1 r2-r4-h2 r1-r5-r6-outsider"


def tree(net, router):
    (row,) = net.show(router, "cbt")
    return row


def cbt_titles(heard, sender, receiver):
    frames = (frame for *ends, frame in heard if ends == [sender, receiver])
    return [each.message.title for each in frames if each.message.protocol == "cbt"]


def test_a_member_sends_along_the_tree_and_an_outsider_through_the_core(network):
    net = network(STAR, CBT)
    members = [net.listen("h1"), net.listen("h2")]
    net.run_until(lambda: tree(net, "r3")["state"] == tree(net, "r4")["state"] == "on-tree")

    net.stream("h1", rate=50)
    net.flows_to(*members)
    assert {sender for sender, _ in net.carried("r1", "r2")} == {"r2"}
    assert not net.show("r1", "lsg")

    net.stream("outsider", rate=50)
    net.run_until(lambda: net.show("r1", "lsg"))
    net.flows_to(*members)
    assert {len(parts(frame)[0]) for _, frame in net.carried("r5", "r6")} == {2}
    assert not net.show("r5", "cbt")
    net.finish(*members)


def test_a_sender_that_joins_and_leaves_changes_its_way_and_doubles_nothing(virtual):
    net = virtual(STAR, CBT)
    member = net.listen("h1")
    net.stream("outsider", rate=1000)
    net.run(1)

    own = net.join("outsider")
    net.run_until(lambda: not net.show("r1", "lsg"))
    net.leave(own)
    net.run_until(lambda: net.show("r1", "lsg"))

    net.flows_to(member)
    assert not member.duplicates
    assert member.tally.lost < 5


def test_a_branch_appears_only_with_the_acknowledgement(virtual):
    net = virtual(STAR, CBT)
    net.kill("r1")

    net.join("h1")
    net.run(1)

    assert [tree(net, router)["state"] for router in ("r2", "r3")] == ["joining"] * 2
    assert not any(row["group"] for router in ("r2", "r3") for row in net.show(router, "trees"))
    net.start("r1")
    assert net.run_until(lambda: tree(net, "r3")["state"] == "on-tree") < 0.1


def test_join_keepalive_flush_and_quit(virtual):
    net = virtual("r1-r2-r3-h1 r1-r4=2 r4-r2", CBT)
    heard = net.overhear()
    member = net.join("h1")
    net.run(6)
    net.cut("r1", "r2")
    net.run(1)
    assert tree(net, "r2")["parent"] == "10.255.0.4"
    net.leave(member)
    net.run(3)

    up = ["JOIN_REQUEST", "ECHO_REQUEST", "QUIT_NOTIFICATION", "JOIN_REQUEST", "QUIT_NOTIFICATION"]
    assert cbt_titles(heard, "r3", "r2") == up
    assert cbt_titles(heard, "r2", "r3") == ["JOIN_ACK", "ECHO_REPLY", "FLUSH_TREE", "JOIN_ACK"]
    assert not any(net.show(router, "cbt") for router in net.routers)


def test_a_child_that_vanishes_is_forgotten(virtual):
    net = virtual(STAR, CBT | {"neighbors": {"hold-time": "1h"}})
    net.join("h1")
    net.run(1)

    net.kill("r3")

    net.run_until(lambda: not net.show("r1", "cbt"), within=19)
