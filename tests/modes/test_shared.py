"""Tests shared trees: the paper's example, its two errors, the backup RP and the IP baseline."""

import pytest

from lsrd.errors import Failure
from tests.frames import parts
from tests.stories import built, shipped

LINE = "src-r1-r2-r3-r4-h1"


def shared(rp="10.255.0.3", **more):
    return {"groups": {"239.1.0.0/16": {"mode": "shared", "rp": rp, **more}}}


def lib(net, router):
    rows = (row for row in net.show(router, "lib") if row["owner"] == "shared")
    return {(row["in_label"], row["out_interface"], row["out_label"]) for row in rows}


def lsg(net, router):
    return {(r["in_label"], r["source"], r["in_interface"]) for r in net.show(router, "lsg")}


def test_the_papers_example_and_then_the_death_and_return_of_its_rp(network):
    net = network(shipped("shared"), {"shared": {"hold-down": "1s"}})
    members = [net.listen(host) for host in ("h1", "h2", "h3", "h4")]
    net.run_until(lambda: len(lib(net, "rp")) == 3)
    streams = [net.stream(host, rate=20) for host in ("s1", "s2", "s3")]
    net.run_until(lambda: all(len(member.tally.streams) == 3 for member in members))

    (label,) = {row[0] for row in lsg(net, "rp")}
    table_3 = {(label, str(s.source), f"to{n}") for n, s in enumerate(streams, 1)}
    table_4 = {(label, f"to{n}", min(lib(net, f"lsr{n}"))[0]) for n in (1, 3, 4)}
    assert (lsg(net, "rp"), lib(net, "rp")) == (table_3, table_4)

    fourth = net.stream("s4", rate=20)
    net.run_until(lambda: lsg(net, "rp") != table_3)
    assert lsg(net, "rp") == table_3 | {(label, str(fourth.source), "to2")}
    assert lib(net, "rp") == table_4
    net.run_until(lambda: lsg(net, "lsr2") == {(*row[:2], None) for row in lsg(net, "rp")})
    net.flows_to(*members)
    assert not any(member.tally.lost for member in members)

    held_up = net.stopwatch()
    net.kill("rp")
    assert net.run_until(lambda: len(lib(net, "lsr2")) == 2) < 5
    net.run(0.5)
    net.flows_to(*members)
    assert max(m.longest_gap(s) for m in members for s in net.streams) < 5 + held_up()

    net.start("rp")
    net.run_until(lambda: len(lsg(net, "rp")) == 4 and not lib(net, "lsr2"))
    net.flows_to(*members)
    assert not any(member.duplicates for member in members)


def test_a_sender_pushes_the_groups_label_under_that_of_the_lsp_to_the_rp(virtual):
    net = virtual(LINE, shared())
    member = net.listen("h1")
    net.stream("src")
    net.flows_to(member)

    ((label, _, _),) = lsg(net, "r3")
    (lsp,) = (row["out_label"] for row in net.show("r1", "pft") if row["fec"] == "10.255.0.3/32")
    for link, stack in [(("r1", "r2"), [lsp, label]), (("r2", "r3"), [label])]:
        assert [each[0] for each in parts(net.carried(*link)[0][1])[0]] == stack


def test_a_member_beside_the_sender_gets_the_rps_copy(virtual):
    net = virtual(f"{LINE} r1-near", shared())
    member = net.listen("near")
    net.stream("src")
    net.flows_to(member)

    assert {sender for sender, _ in net.carried("r2", "r3")} == {"r2", "r3"}
    net.finish(member)


def test_a_broken_lsp_drops_and_does_not_expose_the_groups_label(virtual):
    net = virtual(LINE, shared("10.255.0.4"))
    member = net.listen("h1")
    net.stream("src")
    net.flows_to(member)

    net.reload("r3", {"groups": {"239.1.0.0/16": "dense"}})  # r3 then stops LDP
    net.run(1)

    assert net.drops("r2")["broken-lsp"]
    assert not net.carried("r2", "r3")
    assert not any(row["group"] for row in net.show("r2", "trees"))


TIME_OUTS = {"shared": {"register-time-out": "4s", "join-time-out": "2s"}}


def test_a_sender_without_receivers_gets_an_error_and_tries_again(virtual):
    net = virtual(LINE, shared(), {"r3": TIME_OUTS})
    net.stream("src")

    assert net.run_until(lambda: net.said("r1", "source-register-error")) == pytest.approx(4, 0.02)
    assert not lsg(net, "r3")
    assert net.run_until(lambda: lsg(net, "r3")) == pytest.approx(1, 0.05)


def test_a_receiver_without_senders_gets_an_error_down_the_tree_and_tries_again(virtual):
    net = virtual(LINE, shared("10.255.0.1"), {"r1": TIME_OUTS})
    net.join("h1")

    assert net.run_until(lambda: net.said("r4", "join-request-error")) == pytest.approx(2, 0.02)
    assert not any(lib(net, router) for router in net.routers)
    assert net.run_until(lambda: lib(net, "r1")) == pytest.approx(1, 0.05)


@pytest.mark.parametrize("head_start", [-4.5, -2.5, 0, 2.5, 4.5])
def test_with_time_outs_the_two_sides_always_meet(virtual, head_start):
    net = virtual(LINE, shared() | TIME_OUTS)
    steps = [lambda: net.stream("src"), lambda: net.join("h1")][:: 1 if head_start > 0 else -1]

    steps[0]()
    net.run(abs(head_start))
    steps[1]()

    net.run_until(lambda: net.members[0].tally.received, within=1.2)


def test_by_default_nobody_times_out(virtual):
    net = virtual(LINE, shared())
    net.stream("src")
    net.join("h1", "239.1.2.2")
    net.run(120)

    assert not net.messages().keys() & {"RegisterError", "JoinError"}


def test_the_primary_is_not_trusted_again_until_it_has_lasted_the_hold_down(virtual):
    net = virtual(shipped("shared"))
    member = net.listen("h1")
    net.stream("s3")
    net.kill("rp")
    net.flows_to(member)

    net.start("rp")
    late = net.join("h4")

    assert net.flows_to(late) < 1
    assert net.run_until(lambda: lib(net, "rp"), within=12) > 9


def test_the_backup_has_a_label_for_each_mirrored_sender_the_moment_it_takes_over(virtual):
    net = virtual(shipped("shared"))
    stream = net.stream("s3")
    net.run(1)
    heard = net.overhear()

    net.kill("rp")
    net.run_until(lambda: net.said("lsr2", "takes over"))
    net.run(1)

    sent = (letter.message for sender, to, letter in heard if {sender, to} == {"lsr2", "lsr3"})
    kinds = [type(each).__name__ for each in sent if getattr(each, "group", None) == stream.group]
    assert kinds.index("RegisterAck") < kinds.index("Register")


def test_a_reload_of_another_range_leaves_the_backup_in_charge(virtual):
    net = virtual(shipped("shared"))
    net.kill("rp")
    net.run(4)
    member = net.listen("h1")
    net.stream("s3", rate=100)
    net.flows_to(member)

    for router in net.running():
        net.reload(router, {"groups": {"239.1.0.0/24": "dense"}})
    net.run(5)

    net.finish(member)


def test_a_dead_backup_disturbs_nothing(virtual):
    net = virtual(f"{LINE} r2-r5", shared(**{"backup-rp": "10.255.0.5"}))
    net.kill("r5")
    member = net.listen("h1")
    net.run(1)
    net.stream("src")
    net.run(10)

    net.finish(member)
    assert net.said("r1", "the backup RP 10.255.0.5 of 239.1.1.1 cannot be reached")


@pytest.mark.parametrize("rp", [1, 3])
def test_the_baseline_wraps_packets_in_ip_and_uses_no_label(virtual, rp):
    net = virtual(f"{LINE} r1-near", shared(f"10.255.0.{rp}", **{"plain-ip": True}))
    members = [net.listen("h1"), net.listen("near")]
    with net.watching() as frames:
        net.stream("src")
        net.flows_to(*members)

    net.finish(*members)
    assert not any(parts(frame)[0] for _, frame in frames)
    assert {sender for sender, frame in frames if frame[23] == 4} == (
        {"r1", "r2"} if rp == 3 else set()
    )
    assert not any(kind.startswith("Ldp") for kind in net.messages())


@pytest.mark.live
def test_a_daemon_refuses_the_baseline():
    config = shared(**{"plain-ip": True})
    with pytest.raises(Failure, match="only the simulator"), built("raw", "h1-r1", config):
        pass


def test_links_without_labels_carry_the_tree_as_plain_ip(network):
    net = network(f"{LINE} r1-near", shared(), {"r2": {"neighbors": {"labelled-joins": False}}})
    members = [net.listen("h1"), net.listen("near")]
    net.run_until(lambda: len(lib(net, "r3")) == 2)

    net.stream("src", rate=50)
    net.flows_to(*members)

    net.finish(*members)


@pytest.mark.live
def test_a_crashed_routers_kernel_stops_taking_a_lan_in_when_another_takes_over():
    config = shared("10.255.0.1") | {"neighbors": {"hello-interval": "300ms", "hold-time": "3s"}}
    with built("ebpf", "h1-r1-r2-lan1 r1-r3-lan1 lan1-src", config) as net:
        member = net.listen("h1")
        net.stream("src", rate=50)
        net.flows_to(member)
        net.run(0.5)  # each has sent a Hello, and so taken a lease, since it met the other
        net.settle()
        (ingress,) = (row["upstream"] for row in net.show("r1", "lsg"))

        net.kill(f"r{ingress[-1]}")

        net.run_until(lambda: len(net.show("r1", "lsg")) == 2)
        net.flows_to(member)
        assert not member.duplicates


def test_a_reservation_for_one_source_of_a_shared_tree_draws_a_warning(virtual):
    capacity = {"interfaces": {"eth2": {"role": "core", "capacity": "10Mbit/s"}}}
    net = virtual(LINE, shared(), {"r3": capacity})

    net.reserve("r3", "r4", "1Mbit/s", source="src")

    assert net.said("r3", "a shared tree knows a source only at its first router")
