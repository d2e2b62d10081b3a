"""Tests dense mode: flooding, Prunes and their refreshes, Grafts, and the release of labels."""

from tests.frames import parts

MESH = "src-r1 r1-r2 r1-r3 r2-r3 r2-r4 r3-r4 r4-r5 r3-r5"


def test_a_member_gets_a_new_stream_from_its_first_datagram(network):
    net = network("src-r1-r2-h1")
    member = net.listen("h1")

    stream = net.stream("src", count=20, rate=5000)
    net.run_until(lambda: stream.sent == 20)

    net.finish(member)
    assert (member.delivered, member.tally.reordered) == (20, 0)


def test_with_no_member_every_link_goes_quiet_and_a_late_one_is_grafted(network):
    net = network(f"{MESH} r5-late")
    net.stream("src", rate=100)
    net.run_until(lambda: len(net.show("r1", "pit")) == 2)

    assert {sender for sender, _ in net.carried(datagrams=20)} == {"src"}

    late = net.join("late")
    net.flows_to(late)
    assert not net.carried("r2", "r4")
    assert late.duplicates == 0


def test_a_member_that_joins_after_thirty_seconds_gets_data_within_one(virtual):
    net = virtual("src-r1-r2-h1")
    net.stream("src")
    net.run(30)

    member = net.join("h1")

    assert net.run_until(lambda: member.tally.received) < 0.12


def test_a_source_and_its_lan_get_one_copy_and_none_is_sent_back(network):
    net = network("src-lan1 h1-lan1 lan1-r1-r2-h2")
    members = [net.listen("src"), net.join("h1"), net.listen("h2")]
    net.stream("src", rate=100)

    frames = net.carried("lan1", "r1", datagrams=20)

    assert {sender for sender, _ in frames} == {"lan1"}
    net.finish(*members)


def test_a_lan_is_served_until_its_last_member_leaves(network):
    net = network("src-r1-r2-lan1 lan1-h1 lan1-h2")
    first, second = net.listen("h1"), net.join("h2")
    stream = net.stream("src", rate=100)
    net.flows_to(first, second)

    net.leave(first)
    left_at = stream.sent
    net.run_until(lambda: stream.sent > left_at + 250)  # longer than the last-member queries
    net.flows_to(second)
    assert second.tally.lost == 0

    net.leave(second)
    assert net.run_until(lambda: not net.show("r2", "groups")) < 3
    assert not net.carried("r2", "lan1")


def test_link_local_groups_and_a_ttl_of_one_cross_no_router(network):
    net = network("src-r1-r2-h1")
    members = [net.join("h1", "224.0.0.251"), net.listen("h1")]

    with net.watching("r1", "r2") as frames:
        net.stream("src", "224.0.0.251", count=5, rate=100)
        net.stream("src", count=5, rate=100, ttl=1)
        net.run_until(lambda: net.drops("r1")["ttl-expired"] == 5)

    assert not frames
    assert [member.tally.received for member in members] == [0, 0]


def test_a_source_filter_keeps_other_sources_off_the_branch(network):
    net = network("src-r1-r2-h1 other-r1")
    member = net.listen("h1", source="src")
    net.stream("other", rate=100)
    net.stream("src", rate=100)
    net.run_until(lambda: net.show("r1", "pit"))
    net.flows_to(member)

    sources = {parts(frame)[1][12:16] for _, frame in net.carried("r1", "r2")}

    assert sources == {net.streams[1].source.packed}
    net.finish(member)


def test_the_layer_2_form_has_the_trees_label_alone(network):
    net = network("src-r1-r2-r3-h1", {"blac": {"layer2": True}})
    member = net.listen("h1")
    net.stream("src", rate=100)
    net.flows_to(member)

    frame = net.carried("r2", "r3", datagrams=30)[0][1]

    assert frame[12:14] == b"\x88\x48"
    assert [label for label, _, _ in parts(frame)[0]] == list(net.labels("r3").values())
    net.finish(member)


def test_prunes_are_refreshed_so_that_nothing_floods_again(virtual):
    net = virtual(f"{MESH} r2-h1")
    member, stream = net.listen("h1"), net.stream("src")
    net.run(1)

    with net.watching("r4", "r5") as frames:
        net.run(100)

    assert not frames
    net.finish(member)
    assert net.measure(stream) == {
        "first_copies": 10,
        "last_copies": 1,
        "tree_cost": 1,
        "link_stress": 1,
    }


def test_the_papers_periodic_flood_is_an_option(virtual):
    net = virtual("src-r1-r2-r3", {"dense": {"prune-refresh": False, "prune-lifetime": "10s"}})
    net.stream("src")

    with net.watching("r1", "r2") as frames:
        net.run(35)

    assert 4 <= len(frames) <= 8


def test_an_idle_stream_gives_its_label_back_and_all_state_goes(virtual):
    net = virtual(f"{MESH} r5-h1")
    member = net.listen("h1")
    net.stream("src", count=10)
    net.run(5)
    net.leave(member)

    net.run(40)

    tables = "trees", "mft", "pit", "groups"
    assert not [row for router in net.routers for each in tables for row in net.show(router, each)]
