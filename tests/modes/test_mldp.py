"""Tests mLDP between lsrd routers: in-band and static LSPs, route changes, faults and limits."""

import pytest

from lsrd.cli.show import print_router_table
from lsrd.modes.mldp.settings import MldpSettings
from lsrd.sim import from_sketch
from lsrd.trees.mode import formatted_rows
from tests.frames import parts
from tests.stories import PLANES, Virtual, built, shipped
from tests.tshark import FAULTY, columns

IN_BAND, P2MP, MP2MP = "232.9.1.1", "239.9.1.1", "239.10.1.1"
R1, R2, R3, R4, R5 = (f"10.255.0.{n}" for n in range(1, 6))
LINE = "src-r1-r2-r3-h1"
CONFIG = {"groups": {"232.9.0.0/16": "mldp"}}
FULL = {"mldp": {"max-trees": 1, "lsps": [{"root": R1, "lsp-id": 1}]}}


def with_keys(**keys):
    return CONFIG | {"mldp": {key.replace("_", "-"): value for key, value in keys.items()}}


def lsp(net, router, **keys):
    rows = (row for row in net.show(router, "mldp") if keys.items() <= row.items())
    return next(rows, {})


def reasons(net, router):
    return [row["reason"] for row in net.show(router, "mldp")]


def all_up(net, upstream, count):
    """Tell whether r4 and r5 have `count` LSPs, r4's through `upstream`, and no old path."""
    rows = {router: net.show(router, "mldp") for router in ("r3", "r4", "r5")}
    states = [(row["state"], row["upstream"]) for row in rows["r4"] + rows["r5"]]
    is_moved = states == [("up", upstream)] * count + [("up", R4)] * count
    return is_moved and len(rows["r3"]) == count * (upstream == R3)


def three_streams(net, hosts=("h1", "h2"), **how):
    members = [net.join(host, IN_BAND, source="src") for host in hosts]
    members += [net.join(host, group) for host in hosts for group in (P2MP, MP2MP)]
    net.run_until(lambda: len(net.show("r5", "groups")) == len(net.show("r4", "groups")) == 3)
    net.run_until(lambda: [row["state"] for row in net.show("r5", "mldp")] == ["up"] * 3)
    net.settle()
    for group in IN_BAND, P2MP, MP2MP:
        net.stream("src", group, **how)
    return members


@pytest.mark.parametrize("where", ["virtual", *PLANES])
def test_each_kind_of_lsp_delivers_once_is_repaired_and_moves_back_without_loss(where):
    # A daemon of the raw plane that waits for a CPU makes its path that much slower.
    config = {"mldp": {"max-skew": "500ms"}} if where == "raw" else {}
    with built(where, shipped("mldp"), config) as net:
        back = net.listen("src", MP2MP)
        members = three_streams(net, rate=50)
        net.stream("h2", MP2MP, rate=50)
        net.flows_to(*members)
        net.finish(back, *members)
        assert [lsp(net, r, group=IN_BAND)["role"] for r in ("r1", "r4", "r5")] == [
            "root",
            "bud",
            "leaf",
        ]

        net.cut("r1", "r4")
        net.run_until(lambda: all_up(net, R3, 3))
        assert {row["role"] for row in net.show("r2", "mldp")} == {"transit"}
        for group in IN_BAND, P2MP, MP2MP:
            net.stream("src", group, rate=50)
        net.stream("h2", MP2MP, rate=50)
        net.flows_to(*members)
        net.repair("r1", "r4")
        net.run_until(lambda: all_up(net, R1, 3))
        net.flows_to(*members)

        for stream in net.streams:
            stream.stop()
        net.run_until(lambda: all(each.delivered == each.expected for each in (back, *members)))
        assert where != "virtual" or not any(each.duplicates for each in (back, *members))


def moved(rate, keys, sketch="src-r1-r2-r3-r5-r4-h1 r1-r4"):
    """Return the member after its path shrank from four links to one, between any two datagrams."""
    net = Virtual(from_sketch(sketch), config=with_keys(**keys))
    member = net.join("h1", IN_BAND, source="src")
    for turn in range(5):
        net.cut("r1", "r4")
        net.run(0.5)
        stream = net.stream("src", IN_BAND, rate=rate)
        net.run(0.02 + turn / rate / 5)
        net.repair("r1", "r4", convergence=0)
        net.run(0.1)
        stream.stop()
        net.run(0.1)
        assert lsp(net, "r4")["upstream"] == R1
    return member


@pytest.mark.parametrize(("rate", "doubled"), [(50, 0), (1000, 8)])
def test_a_move_to_a_faster_path_loses_nothing_and_doubles_only_without_a_lull(rate, doubled):
    member = moved(rate, {})
    assert member.delivered == member.expected
    assert member.duplicates <= doubled * 5


def test_without_make_before_break_the_same_move_loses_datagrams():
    member = moved(1000, {"make_before_break": False})
    assert member.delivered < member.expected
    assert not member.duplicates


def test_a_move_that_runs_out_of_time_while_it_waits_for_a_lull_loses_nothing():
    keys = {"switch_time": "50ms", "max_skew": "30ms"}
    member = moved(1000, keys, "src-r1-r2-r3-r5 r5-r4=3 r4-h1 r1-r4")
    assert member.delivered == member.expected


def test_a_move_ends_before_the_routers_on_the_old_path_run_out_of_time():
    """Their routes turn round first, and they keep the old path for only `switch-time`."""
    ring = from_sketch("src-r1-r2-r3-r4-r5-r6-r7-r1 r5-h1 r6-h2 r7-h3")
    net = Virtual(ring, config=with_keys(max_skew="2s"), convergence=0)
    net.cut("r1", "r7")
    members = [net.join(host, IN_BAND, source="src") for host in ("h1", "h2", "h3")]
    net.run(0.5)
    stream = net.stream("src", IN_BAND, rate=50)
    net.flows_to(*members)

    net.repair("r1", "r7", convergence=0.5)
    net.run(8)

    stream.stop()
    net.run(0.1)
    assert [member.missing(stream) for member in members] == [[]] * 3
    assert lsp(net, "r7")["upstream"] == R1


@pytest.mark.parametrize("kind", ["p2mp", "mp2mp"])
def test_a_chain_of_routers_turns_round_quickly_after_a_cut_and_back_without_loss(kind):
    """Each new upstream was a child, and must move first. The restored path is 5 links shorter."""
    ring = from_sketch("src-r1-r2-r3-r4-r5-r6-r7-r1 r2-h1 r3-h2 r4-h3")
    static = {"mode": "mldp", "root": R1, "lsp-id": 9, "type": kind}
    net = Virtual(ring, config={"groups": {P2MP: static}}, delay=0.005, convergence=0)
    members = [net.listen(host, P2MP) for host in ("h1", "h2", "h3")]

    def stream_during(change):
        stream = net.stream("src", P2MP, rate=200)
        net.flows_to(*members)
        change("r1", "r2")
        net.run(0.7)
        stream.stop()
        net.run(0.1)
        return stream

    net.run(0.2)
    broken, moved = stream_during(net.cut), stream_during(net.repair)

    assert max(member.longest_gap(broken) for member in members) < 0.25
    assert [member.missing(moved) for member in members] == [[]] * 3
    assert lsp(net, "r2")["upstream"] == R1


def test_a_moving_leaf_of_a_static_lsp_takes_its_groups_from_either_upstream(virtual):
    static = {"groups": {P2MP: {"mode": "mldp", "root": R1, "lsp-id": 9}}}
    net = virtual("src-r1-r2-r3-h1 r1-r3", static | {"mldp": {"max-skew": "1s"}})
    net.cut("r1", "r3")
    member = net.listen("h1", P2MP)
    net.run(0.1)
    net.stream("src", P2MP, rate=50)

    net.repair("r1", "r3")
    net.run_until(lambda: lsp(net, "r3")["moving_to"])
    net.flows_to(member)

    (entry,) = (row for row in net.show("r3", "trees") if row["group"] == P2MP)
    assert [way["interface"] for way in entry["in"]] == ["eth1", "eth3"]
    net.finish(member)


def test_a_parent_and_its_child_change_places_without_loss(virtual):
    net = virtual("src-r1 r1-r2=3 r2-r3 r1-r3 r2-h1 r3-h2", CONFIG)
    net.cut("r1", "r3")
    net.run(0.1)
    members = [net.listen(host, IN_BAND, source="src") for host in ("h1", "h2")]
    net.run(0.1)
    net.stream("src", IN_BAND, rate=50)
    net.flows_to(*members)

    net.repair("r1", "r3", convergence=0.1)
    net.run(0.5)

    assert [lsp(net, router)["upstream"] for router in ("r2", "r3")] == [R3, R1]
    net.finish(*members)


def test_the_last_leave_takes_the_lsp_and_its_labels_away(virtual):
    net = virtual(LINE, CONFIG)
    member = net.listen("h1", IN_BAND, source="src")
    net.run(0.1)
    assert lsp(net, "r1")["downstream"][0]["label"] == lsp(net, "r2")["in_label"]
    assert lsp(net, "r2")["opaque"] == "0300080a010102e8090101"

    net.leave(member)

    net.run_until(lambda: not any(net.show(router, "mldp") for router in net.routers))
    assert not [row for r in net.routers for row in net.show(r, "trees") if row["owner"] == "mldp"]
    events = [each.event.as_json() for each in net.log if "lsp" in each.event.about]
    assert [(each["topic"], each["neighbor"], each["group"]) for each in events] == [
        (topic, peer, IN_BAND) for topic in ("join", "prune") for peer in (R2, R1)
    ]


@pytest.mark.parametrize(
    ("config", "root"),
    [
        ({"groups": {"232.9.0.0/16": {"mode": "mldp", "root": R1}}}, R1),
        ({"groups": {"232.9.0.0/16": {"mode": "mldp", "root": "source"}}}, "10.1.1.2"),
        (with_keys(roots={"10.0.0.0/8": R2, "10.1.1.0/24": "10.1.1.1"}), "10.1.1.1"),
    ],
)
def test_the_root_comes_from_the_config(virtual, config, root):
    net = virtual(LINE, routers={"r1": CONFIG, "r3": config})
    member = net.listen("h1", IN_BAND, source="src")
    net.stream("src", IN_BAND)
    net.flows_to(member)
    net.finish(member)
    assert lsp(net, "r2")["root"] == root


def test_leaves_that_call_the_root_by_different_names_and_a_member_beside_the_source(virtual):
    by_source = with_keys(roots={"0.0.0.0/0": "source"})
    net = virtual("src-r1-r2-r3-h1 r2-h2 r1-h3", CONFIG, {"r3": by_source})
    members = [net.listen(host, IN_BAND, source="src") for host in ("h1", "h2", "h3")]
    net.run(0.1)
    net.stream("src", IN_BAND)
    net.flows_to(*members)
    net.finish(*members)
    assert len(net.show("r1", "mldp")) == 2


def test_equal_cost_upstreams_share_the_lsps(virtual):
    net = virtual("src-r1-r2-r4-h1 r1-r3-r4", CONFIG)
    for number in range(8):
        net.join("h1", f"232.9.1.{number}", source="src")
    net.run(0.1)
    assert len(net.show("r2", "mldp")) == len(net.show("r3", "mldp")) == 4


def test_on_a_static_lsp_a_leaf_sorts_by_group_and_a_bud_by_range(virtual):
    net = virtual(shipped("mldp"))
    for host in "h1", "h2":
        net.listen(host, P2MP)
    net.stream("src", "239.9.2.2")

    assert {parts(frame)[1][16:20] for _, frame in net.carried("r4", "h1")} == {b"\xef\x09\2\2"}
    assert not net.carried("r5", "h2")


def test_static_lsps_come_and_go_with_a_reload(virtual):
    lsps = [{"root": R1, "lsp-id": 1234}, {"root": R1, "opaque": "fa:0001:ff", "type": "mp2mp"}]
    net = virtual("r1-r2-r3")

    net.reload("r3", {"mldp": {"lsps": lsps}})
    net.run(1)

    assert [row["opaque"] for row in net.show("r1", "mldp")] == ["010004000004d2", "fa0001ff"]
    (child,) = lsp(net, "r2", type="mp2mp")["downstream"]
    assert child["upward_label"] == lsp(net, "r3", type="mp2mp")["upward_label"] >= 16
    net.reload("r3", {"mldp": {"lsps": []}, "ldp": {}})
    net.run(0.1)
    assert not any(net.show(router, "mldp") for router in net.routers)


def test_a_running_group_moves_between_in_band_a_static_lsp_and_ssm(virtual):
    net = virtual(LINE, {"ldp": {}})
    member = net.listen("h1", IN_BAND, source="src")
    net.stream("src", IN_BAND)
    static = {"mode": "mldp", "root": R1, "lsp-id": 1}

    for groups in "mldp", static, "mldp", "ssm", static, "ssm":
        for router in net.routers:
            net.reload(router, {"groups": {IN_BAND: groups}})
        net.run(11)
        assert net.flows_to(member) < 0.6
    assert not any(net.show(router, "mldp") for router in net.routers)


@pytest.mark.parametrize(
    ("routers", "where", "reason"),
    [
        ({"r3": with_keys(roots={})}, "r3", "no-root"),
        ({"r3": with_keys(roots={"10.1.1.0/24": "192.0.2.1"})}, "r3", "no-route"),
        ({"r2": {"ldp": {"enabled": False}}}, "r3", "no-session"),
        ({"r3": with_keys(roots={"10.1.1.0/24": R2}), "r2": CONFIG}, "r2", "no-source"),
        ({"r1": {}}, "r1", "wrong-mode"),
        ({"r2": FULL}, "r3", "refused"),
        ({"r3": CONFIG | FULL}, "r3", "no-room"),
    ],
)
def test_an_unresolved_lsp_says_why(virtual, capsys, routers, where, reason):
    net = virtual(LINE, routers={"r1": CONFIG, "r3": CONFIG} | routers)
    net.join("h1", IN_BAND, source="src")
    net.run(6)

    row = lsp(net, where, group=IN_BAND)
    assert (row["state"], row["reason"]) == ("unresolved", reason)
    assert net.said(where, row["detail"])
    print_router_table("mldp", list(formatted_rows("mldp", [row, row])))
    assert capsys.readouterr().out.count(f"{reason}: {row['detail']}") == 1
    if reason in ("no-root", "no-session", "no-room"):
        (finding,) = net.trace("r3", "src", IN_BAND)["findings"]
        assert (finding["router"], finding["cause"]) == (R3, "unresolved")


def test_a_refused_lsp_is_tried_again(virtual):
    net = virtual(LINE, CONFIG, {"r2": FULL})
    member = net.listen("h1", IN_BAND, source="src")
    net.stream("src", IN_BAND)
    net.run_until(lambda: reasons(net, "r3") == ["refused"])

    net.reload("r2", {"mldp": {"lsps": []}})

    net.flows_to(member)
    assert reasons(net, "r3") == [None]


def test_a_crashed_peers_branch_and_label_stay_for_a_while_but_not_a_stopped_ones(virtual):
    net = virtual(LINE, CONFIG | {"neighbors": {"grace-time": "2s"}})
    net.listen("h1", IN_BAND, source="src")
    net.run(0.1)
    label = lsp(net, "r3")["in_label"]

    net.kill("r2")
    net.run(1)
    assert lsp(net, "r1")["downstream"]
    net.start("r2")
    net.run_until(lambda: lsp(net, "r2").get("state") == "up")
    assert lsp(net, "r2")["downstream"][0]["label"] == label

    for end, time in (net.kill, 2.1), (net.stop, 0.1):
        net.run(3)
        assert lsp(net, "r1")
        end("r2")
        net.run(time)
        assert not lsp(net, "r1")
        net.start("r2")


@pytest.mark.parametrize(
    ("group", "source", "asker", "way"),
    [(P2MP, "src", "r5", "5 4 3 2 1"), (MP2MP, "src", "r5", "5 4 3 2 1"),
     (MP2MP, "h2", "r1", "1 2 3 4 5"), (MP2MP, "h1", "r5", "5 4"), (MP2MP, "h2", "r4", "4 5")],
)  # fmt: skip
def test_a_trace_follows_a_static_lsp(virtual, group, source, asker, way):
    net = virtual(shipped("mldp"))
    net.cut("r1", "r4")
    for host in "src", "h1", "h2":
        net.join(host, group)
    net.stream(source, group)
    net.run(1)

    trace = net.trace(asker, source, group)

    assert " ".join(hop["router"][-1] for hop in trace["hops"]) == way
    assert (trace["arrives"], trace["findings"]) == (True, [])
    assert all(hop["new_packets"] >= 10 for hop in trace["hops"])


def test_tshark_reads_every_message_with_its_root_opaque_value_and_label(tmp_path):
    with (path := tmp_path / "mldp.pcapng").open("wb") as file:
        net = Virtual(shipped("mldp"), capture=file)
        heard = net.overhear()
        three_streams(net, count=1)
        for change in net.cut, net.repair:
            change("r1", "r4")
            net.run(0.5)

    pdus = [each.message for *_, each in heard if hasattr(each.message, "messages")]
    said = [(m, fec) for pdu in pdus for m in pdu.messages for fec in multipoint_fecs(m)]
    kinds = {(type(message).__name__, str(fec.kind)) for message, fec in said}
    assert len(kinds) == 10, kinds
    fields = "fec.type", "ldp_p2mp.ipv4_rtnodeaddr", "ldp_p2mp.opvalue", "generic.label"
    read = set()
    for row in columns(
        path, *(f"ldp.msg.tlv.{each}" for each in fields), where="ldp.msg.tlv.ldp_p2mp.opvalue"
    ):
        types, roots, values, labels = (each.split(",") for each in row)
        multipoint = [pair for pair in zip(types, labels, strict=True) if pair[0] != "2"]
        read |= set(zip(multipoint, roots, values, strict=True))
    sent = {((str(f.kind.value), str(m.label)), str(f.root), f.opaque.hex()) for m, f in said}
    assert sent <= read
    assert not columns(path, "frame.number", where=f"({FAULTY}) && ldp.msg.tlv.fec.type >= 6")


def multipoint_fecs(message):
    fecs = getattr(message, "fecs", [getattr(message, "fec", None)])
    return [fec for fec in fecs if hasattr(fec, "opaque")]


@pytest.mark.parametrize("root", [None, "source"])
def test_an_ipv6_stream_is_signalled_in_band(root):
    config = {"groups": {"ff3e:9::/32": {"mode": "mldp", "root": root}}}
    net = Virtual(from_sketch(LINE), config=config, ipv6=True)
    member = net.listen("h1", "ff3e:9::1", source="src")
    stream = net.stream("src", "ff3e:9::1")
    net.flows_to(member)
    net.finish(member)

    row = lsp(net, "r2")
    assert row["opaque"] == f"040020{stream.source.packed.hex()}{stream.group.packed.hex()}"
    assert row["root"] == (str(stream.source) if root else R1)


@pytest.mark.parametrize("how", ["reload", "restart"])
def test_ldp_that_started_by_itself_stops_when_no_router_uses_mldp(virtual, how):
    user = {"groups": {"239.7.7.7": {"mode": "mldp", "root": R1}}}
    net = virtual("r1-r2 r2-r3 r3-r4 r4-r2 r4-r5", routers={"r1": user})
    net.run(30)
    assert all(net.show(router, "ldp") for router in net.routers)

    net.reload("r1", {"groups": {"239.7.7.7": "dense"}})
    for router in net.routers if how == "restart" else ():
        net.kill(router)
        net.start(router)
        net.run(1)
    net.run(10)

    assert not any(net.router(router).services.ldp.is_on for router in net.routers)
    assert net.said("r5", "stopping LDP") or how == "restart"


def test_ldp_stays_on_when_the_nearest_user_of_mldp_is_lost_and_another_remains(virtual):
    user = {"groups": {"239.7.7.7": {"mode": "mldp", "root": R1}}}
    net = virtual("r1-r2-r3-r4-r5-r6", routers={"r1": user, "r6": user})
    net.run(5)

    net.cut("r1", "r2")
    net.run(30)

    assert not any(net.said(router, "stopping LDP") for router in net.routers)
    assert [row["state"] for row in net.show("r2", "ldp")] == ["operational"]


def test_ldp_that_started_by_itself_stays_on_while_an_lsp_passes_through(virtual):
    """When r6 stops, r3's neighbours need longer to find another user than r3's timers allow."""
    user = {"groups": {"239.7.7.7": {"mode": "mldp", "root": R1}}}
    routers = dict.fromkeys(("r1", "r5", "r6"), user)
    routers["r3"] = {"neighbors": {"hello-interval": "100ms", "hold-time": "300ms"}}
    net = virtual("src-r1-r7-r9-r2-r3-r4-r8-r10-r5-h1 r3-r6", routers=routers)
    member = net.join("h1", "239.7.7.7", source="src")
    net.run(2)
    net.stream("src", "239.7.7.7", rate=10)

    net.stop("r6")
    net.run(4)

    net.finish(member)


def test_a_peer_with_parallel_links_is_forgotten_when_it_stops(virtual):
    user = {"groups": {"239.7.7.7": {"mode": "mldp", "root": R1}}}
    net = virtual("src-r1-r2 r2-r3 r2-r3 r2-h1", user)
    net.listen("h1", "239.7.7.7", source="src")
    net.run(1)
    assert "10.255.0.3" in {row["address"] for row in net.show("r2", "nexthops")}

    net.stop("r3")
    net.run(20)

    assert "10.255.0.3" not in {row["address"] for row in net.show("r2", "nexthops")}


def test_a_table_of_roots_that_was_changed_in_place_is_read_again():
    keys = {"roots": {"10.1.1.0/24": R1}}
    MldpSettings.model_validate(keys)
    keys["roots"]["10.1.1.0/24"] = R2

    assert [str(root) for _, root in MldpSettings.model_validate(keys).roots.items()] == [R2]
