"""Tests the metrics over real HTTP: of simulated routers on loopback, and of a lab's daemons."""

import asyncio
import gzip
import json
import socket
import subprocess
import sys
from contextlib import AsyncExitStack, asynccontextmanager, closing, contextmanager
from http.client import HTTPConnection
from ipaddress import IPv4Address
from unittest.mock import Mock

import pytest
from prometheus_client.parser import text_string_to_metric_families

from lsrd.config.metrics import MetricsSettings
from lsrd.core.protocol import Metric
from lsrd.daemon.metrics import exposition, server
from lsrd.daemon.metrics.exporter import MetricsExporter
from lsrd.errors import BadInput, Failure
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Entry, Flow
from lsrd.lab.lab import Lab
from lsrd.scenario.overlays import with_configs
from lsrd.topology.plan import Plan
from lsrd.topology.sketch import from_sketch
from tests.command import PROJECT, lsrd, lsrd_json
from tests.needs import tool
from tests.stories import Live

R1, SOURCE, GROUP = "10.255.0.1", "10.1.1.2", "232.1.1.1"
REQUEST = b"GET /metrics HTTP/1.1\r\nHost: r1\r\n\r\n"
PLANES = {"r1": {"dataplane": "ebpf"}, "r2": {"dataplane": "raw"}}


class Scrape:
    """The series of one scrape, of which none may appear twice."""

    def __init__(self, body):
        self.text = body.decode()
        families = text_string_to_metric_families(self.text)
        self.samples = [sample for family in families for sample in family.samples]
        assert len({(s.name, *sorted(s.labels.items())) for s in self.samples}) == len(self.samples)

    def values(self, name, /, **labels):
        ours = (each for each in self.samples if each.name == f"lsrd_{name}")
        return [each.value for each in ours if labels.items() <= each.labels.items()]

    def check_with_promtool(self):
        words = tool("promtool"), "check", "metrics"
        done = subprocess.run(words, input=self.text, capture_output=True, text=True)
        assert (done.returncode, done.stdout + done.stderr) == (0, "")


@asynccontextmanager
async def serving(text):
    """Run a server of some text on a free port, and yield it with a function that connects."""
    served = server.MetricsServer(text)
    async with AsyncExitStack() as undo:
        listener = await asyncio.start_server(served.serve, "127.0.0.1")
        undo.callback(listener.close)

        async def connect(request=b""):
            reader, writer = await asyncio.open_connection(*listener.sockets[0].getsockname())
            # This keeps the writer and its reader. Without them asyncio would discard the answer.
            undo.callback(lambda: writer.transport.abort())
            writer.write(request)
            return reader

        async with asyncio.timeout(60):
            yield served, connect


def scrape(net, router, *more):
    """Return the metrics of a simulated router."""
    exporter = MetricsExporter(lambda: net.router(router), lambda: more)
    return Scrape(asyncio.run(exporter.scrape()))


async def some_text():
    return b"up 1\n"


def add_trees(net, count):
    table, source = net.router("r1").host.table, IPv4Address(SOURCE)
    for group in (IPv4Address(GROUP) + number for number in range(count)):
        table.put(Entry(Flow(source, group), None, owner="ssm", source=source, group=group))


def test_promtool_accepts_every_metric_and_the_manual_lists_them(virtual, monkeypatch):
    monkeypatch.setattr(exposition, "ITEMS_PER_TURN", 2)
    static = {"mode": "mldp", "root": R1, "lsp-id": 7}
    groups = {"239.2.0.0/16": {"mode": "shared", "rp": R1}, "239.3.0.0/16": static}
    net = virtual("src-r1-r2-h1", {"groups": groups}, ipv6=True)
    for group in "239.1.1.1", "239.2.1.1", "239.3.1.1", GROUP, "ff3e::1":
        net.join("h1", group, source="src")
    net.run(3)
    for member in net.members:
        net.stream("src", member.group, count=5, size=72)
    net.run(2)
    odd = Metric("odd", "Odd.", lambda: 2 * [{"name": 'a"\\\né'}], ("name",))
    got = scrape(net, "r2", odd, odd)

    got.check_with_promtool()
    assert got.values("tree_packets_total", source=SOURCE, group="239.1.1.1", mode="dense") == [5]
    assert got.values("tree_packets_total", source="*", group="239.2.1.1", mode="shared") == [5]
    assert got.values("tree_bytes_total", mode="ssm") == [500, 600]
    assert got.values("lsp_packets_total", mode="mldp") == [5]
    assert got.values("neighbor_up", router_id=R1) == got.values("ldp_session_up") == [1]
    assert (got.values("groups"), len(got.values("drops_total"))) == ([5], len(Drop))
    assert got.values("odd", name='a"\\\né') == [4]
    manual = (PROJECT / "docs/monitoring.md").read_text()
    names = {each.name for each in got.samples if each.name.startswith("lsrd_")}
    assert {name for name in names if f"`{name}`" not in manual} == {"lsrd_odd"}


def test_a_dead_neighbour_and_its_session_show(virtual):
    net = virtual("r1-r2", {"ldp": {}})
    net.run(2)
    net.kill("r2")
    net.run(6)

    got = scrape(net, "r1")
    assert got.values("neighbor_up") == got.values("ldp_session_up") == [0]


@pytest.mark.parametrize("mode", ["ssm", "dense", {"mode": "mldp", "root": R1}], ids=str)
def test_a_counter_never_falls_through_reroutes_and_a_new_join(virtual, mode):
    net = virtual("src-r1-r2-h1 r1-r3=2 r3-r2", {"groups": {"232.0.0.0/8": mode}})
    member, counts, labels = net.join("h1", GROUP, source="src"), [], set()
    net.run(3)
    net.stream("src", GROUP)
    for action in (
        lambda: net.cut("r1", "r2"),
        lambda: net.repair("r1", "r2"),
        lambda: (net.leave(member), net.run(20), net.join("h1", GROUP, source="src")),
        lambda: net.reload("r1", {"blac": {"multicast-labels": "16-20"}}),
    ):
        action()
        for _ in range(4):
            net.run(0.5)
            counts += scrape(net, "r2").values("tree_packets_total", group=GROUP)
            labels |= {row["label"] for row in net.show("r2", "trees") if row["group"]}

    assert counts == sorted(counts)
    assert counts[-1] >= sum(each.delivered for each in net.members) > 60
    assert len(labels) > 1 or mode == "dense"


def test_the_limit_keeps_the_oldest_streams_and_says_what_it_omits(virtual, caplog):
    net = virtual("r1-r2")
    add_trees(net, 100)
    whole = scrape(net, "r1")
    assert (whole.values("metrics_omitted_series"), caplog.text) == ([0], "")

    net.reload("r1", {"metrics": {"max-series": 100}})
    cut = scrape(net, "r1")
    omitted = len(whole.samples) - len(cut.samples)
    assert len(cut.samples) in (99, 100)
    assert cut.values("metrics_omitted_series") == [omitted]
    assert f"omit {omitted} series; raise metrics.max-series" in caplog.text
    assert cut.values("tree_packets_total", group=GROUP) == [0]
    assert len(cut.values("tree_packets_total")) == len(cut.values("tree_bytes_total"))
    assert len(cut.values("drops_total")) == len(Drop)


def test_the_router_runs_during_a_scrape_and_may_change_its_table(virtual):
    net = virtual("r1-r2")
    add_trees(net, 1000)
    table = net.router("r1").host.table

    async def run():
        exporter, removed = MetricsExporter(lambda: net.router("r1"), tuple), 0
        both = asyncio.gather(exporter.scrape(), exporter.scrape())
        read = table.stream_totals.of_stream
        reads_in_each_turn = [0]

        def counted(stream):
            reads_in_each_turn[-1] += 1
            return read(stream)

        table.stream_totals.of_stream = counted
        while not both.done():
            if reads := reads_in_each_turn[-1]:
                table.remove(list(table)[-1].id)  # which reads the totals too
                removed += 1
                reads_in_each_turn[-1:] = reads, 0
            await asyncio.sleep(0)
        return *both.result(), removed, max(reads_in_each_turn)

    first, second, removed, most_reads = asyncio.run(run())
    assert first is second
    assert most_reads == exposition.ITEMS_PER_TURN
    assert 1000 - removed <= len(Scrape(first).values("tree_packets_total")) < 1000


@pytest.mark.parametrize(
    ("sent", "status", "body"),
    [
        (REQUEST, 200, b"up 1\n"),
        (b"GET /metrics?x=1 HTTP/1.0\n\n", 200, b"up 1\n"),
        (b"GET /metrics HTTP/1.1\r\nAccept-Encoding: gzip;q=0\r\n\r\n", 200, b"up 1\n"),
        (b"HEAD /metrics HTTP/1.1\r\n\r\n", 200, b""),
        (b"GET / HTTP/1.1\r\n\r\n", 404, b"the metrics are at /metrics\n"),
        (b"POST /metrics HTTP/1.1\r\n\r\n", 405, b"use GET\n"),
        (b"\x16\x03\x01\xff\n\n", 400, None),
        (b"GET /metrics HTTP/1.1\r\nX: ".ljust(server.MAX_REQUEST + 1, b"x"), 400, None),
    ],
    ids=["plain", "query", "no gzip", "head", "path", "post", "TLS", "too long"],
)
def test_each_request_gets_its_answer(sent, status, body):
    async def run():
        async with serving(some_text) as (_, connect):
            return await (await connect(sent)).read()

    head, _, got = asyncio.run(run()).partition(b"\r\n\r\n")
    assert int(head.split()[1]) == status
    assert got == body or (body is None and b"plain HTTP" in got)


def test_idle_clients_make_room_for_a_scrape(monkeypatch):
    monkeypatch.setattr(server, "REQUEST_TIME", 100)

    async def run():
        async with serving(some_text) as (served, connect):
            idle = [await connect() for _ in range(server.MAX_WAITING)]
            assert (await (await connect(REQUEST)).read()).endswith(b"up 1\n")
            assert (await idle[0].read(), served.refused) == (b"", 1)

    asyncio.run(run())


def test_clients_that_share_a_scrape_share_its_compression(monkeypatch):
    monkeypatch.setattr(gzip, "compress", compress := Mock(wraps=gzip.compress))

    async def bodies():
        all_have_asked = asyncio.Barrier(3)

        async def text():
            await all_have_asked.wait()
            return await some_text()

        async with serving(text) as (_, connect):
            request = b"GET /metrics HTTP/1.1\r\nAccept-Encoding: gzip\r\n\r\n"
            readers = [await connect(request) for _ in range(3)]
            return [(await each.read()).partition(b"\r\n\r\n")[2] for each in readers]

    assert list(map(gzip.decompress, asyncio.run(bodies()))) == [b"up 1\n"] * 3
    assert compress.call_count == 1


def test_too_many_clients_are_refused_at_once():
    async def run():
        entered, is_ready = asyncio.Semaphore(0), asyncio.Event()

        async def late_text():
            entered.release()
            await is_ready.wait()
            return b"up 1\n"

        async with serving(late_text) as (_, connect):
            first = []
            for _ in range(server.MAX_ANSWERED):
                first.append(await connect(REQUEST))
                await entered.acquire()
            assert b" 503 " in await (await connect(REQUEST)).read()
            is_ready.set()
            for reader in first:
                assert b" 200 " in await reader.read()
            assert b" 200 " in await (await connect(REQUEST)).read()

    asyncio.run(run())


@pytest.mark.parametrize(("limit", "sent"), [("REQUEST_TIME", b"GET /"), ("ANSWER_TIME", REQUEST)])
def test_a_slow_client_is_disconnected(monkeypatch, limit, sent):
    monkeypatch.setattr(server, limit, 0.05)

    async def long_text():
        return bytes(1 << 26)

    async def run():
        async with serving(long_text) as (served, connect):
            await connect(sent)
            while not served.refused:
                await asyncio.sleep(0.01)
            return served.refused

    assert asyncio.run(run()) == 1


@pytest.mark.parametrize(
    ("written", "means"),
    [(":9342", ":9342"), ("localhost:1", "127.0.0.1:1"), (" [0::1]:80", "[::1]:80")],
)
def test_an_address_is_read(written, means):
    assert str(MetricsSettings(listen=written).listen) == means


@pytest.mark.parametrize(
    "written", [9342, "10.0.0.1", "::1:80", "r1:80", "224.0.0.1:80", ":0", ":65536", "http://a:1"]
)
def test_a_bad_address_is_refused(virtual, written):
    with pytest.raises(BadInput, match=r"metrics\.listen: .*(127\.0\.0\.1:9342|1 to 65535)"):
        virtual("r1-r2", {"metrics": {"listen": written}})


def test_the_daemon_does_not_import_the_library_by_itself():
    code = "import sys, lsrd.daemon.run; sys.exit('prometheus_client' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.fixture(scope="module")
def lab():
    """A lab whose r1 is on eBPF and whose r2 is on the raw plane. Both serve metrics."""
    config = {"metrics": {"listen": "127.0.0.1:9342"}, "streams": {"sample-interval": "200ms"}}
    with Lab(Plan(with_configs(from_sketch("src-r1-r2-h1"), config, PLANES))) as running:
        running.wait_ready()
        yield running
        for router in running.configs:
            assert "Traceback" not in running.log_path(router).read_text()


def fetch(lab, router, host="127.0.0.1", port=9342):
    with lab.inside(router), closing(HTTPConnection(host, port, timeout=30)) as connection:
        connection.request("GET", "/metrics", headers={"Accept-Encoding": "gzip"})
        return Scrape(gzip.decompress(connection.getresponse().read()))


@contextmanager
def edited(lab, router, **keys):
    """Change a router's config file for as long as the block runs."""
    before = lab.configs[router]
    lab.config_path(router).write_text(json.dumps(before.document.data | keys))
    try:
        yield
    finally:
        lab.configure(router, before)


@pytest.mark.live
def test_a_stream_is_counted_and_its_stop_is_an_event_on_both_planes(lab):
    with Live(lab) as net:
        member = net.listen("h1", GROUP, source="src")
        net.run_until(lambda: any(row["out"] for row in net.show("r1", "trees")))
        stream = net.stream("src", GROUP, rate=50, size=72)
        for router in lab.configs:
            net.run_until(lambda r=router: any(row["bit_rate"] for row in net.show(r, "trees")))
        with lab.inside("r2"):
            assert [row["group"] for row in lsrd_json("show", "trees", "--group", GROUP)] == [GROUP]
            assert "empty" in lsrd("show", "groups", "--group", "ff00::/8").stdout
        assert lab.ask("r2", "show", what="trees", group="232.2.0.0/16") == []
        net.finish(member)

        for router, config in PLANES.items():
            net.run_until(lambda r=router: net.said(r, f"({SOURCE}, {GROUP}) has stopped"))
            got = fetch(lab, router)
            got.check_with_promtool()
            assert got.values("tree_bytes_total", group=GROUP) == [100 * stream.sent]
            assert got.values("info", **config) == [1]
            assert got.values("events_total", topic="stream")
        net.stream("src", GROUP)
        net.run_until(lambda: all(net.said(router, "has resumed") for router in lab.configs))


@pytest.mark.live
def test_a_reload_moves_stops_and_starts_the_listener(lab):
    def reload(listen, **keys):
        with edited(lab, "r2", metrics={"listen": listen}, **keys):
            lab.ask("r2", "reload")

    with lab.inside("r2"):
        other = socket.create_server(("127.0.0.1", 9000))
    with other, pytest.raises(Failure, match=r"127\.0\.0\.1:9000: another program already uses"):
        reload("127.0.0.1:9000", dense={"prune-lifetime": "1m"})
    with pytest.raises(Failure, match="no interface has that address"):
        reload("192.0.2.1:9342")
    with pytest.raises(Failure, match="limits cannot change"):
        reload(":9001", limits={"entries": 5})
    assert lab.ask("r2", "show", what="config")["dense"]["prune-lifetime"] == "30s"
    assert fetch(lab, "r2").values("info")

    reload(":9342")
    assert fetch(lab, "r2", "10.255.0.2").values("info")
    reload(None)
    assert lab.ask("r2", "show", what="status")["metrics"] == "off"
    for port in 9342, 9001:
        with pytest.raises(ConnectionRefusedError):
            fetch(lab, "r2", port=port)
    reload("127.0.0.1:9342")
    assert fetch(lab, "r2").values("info")


@pytest.mark.live
def test_a_port_in_use_keeps_a_daemon_from_starting(lab, tmp_path):
    path = tmp_path / "h1.yml"
    path.write_text('{router-id: 10.255.0.9, interfaces: {}, metrics: {listen: ":9342"}}')
    with lab.inside("h1"), socket.create_server(("127.0.0.1", 9342)):
        refusal = lsrd("run", "--config", path, status=1, timeout=60).stderr

    assert (
        refusal
        == "metrics.listen: cannot listen on :9342: another program already uses that port\n"
    )


@pytest.mark.live
def test_show_config_passes_the_check_and_has_no_password(lab, tmp_path):
    secret, shown = tmp_path / "password", tmp_path / "shown.yml"
    secret.write_text("correct horse")
    mqtt = {"url": "mqtt://127.0.0.1", "user": "r1", "password-file": str(secret)}
    with edited(lab, "r1", mqtt=mqtt), lab.inside("r1"):
        lab.ask("r1", "reload")
        shown.write_text(lsrd("show", "config").stdout)
    lab.ask("r1", "reload")

    assert str(secret) in shown.read_text()
    assert "horse" not in shown.read_text()
    assert "a valid config" in lsrd("check", shown).stdout
