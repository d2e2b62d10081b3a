"""Tests the page of `lsrd view` in headless Chromium, for replays and for live labs."""

import json
import math
import os
import re
import select
import signal
import socket
import subprocess
from collections import defaultdict
from contextlib import ExitStack, closing, contextmanager, suppress
from http.client import HTTPConnection
from itertools import pairwise, permutations
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from selenium.common import WebDriverException
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin

from lsrd.cli.show import print_router_table
from lsrd.config.document import parse_document
from lsrd.scenario.player import run_events
from lsrd.scenario.script import read_scenario
from lsrd.scenario.setup import set_up_run
from lsrd.sim import Network, from_sketch, simulate
from lsrd.topology.model import Link, LinkEnd, Node, NodeKind, Topology, TopologySize
from lsrd.topology.read import read_topology
from lsrd.trees.mode import formatted_rows
from lsrd.view.render import render_page
from lsrd.view.replay import record_replay
from lsrd.view.server import MAX_CLIENTS
from tests.command import LSRD, PROJECT, lsrd, lsrd_json
from tests.needs import eventually

LABS = PROJECT / "containerlab"
MODES = LABS / "modes.clab.yml", LABS / "modes-streams.yml"
FAULTS = LABS / "mesh.clab.yml", LABS / "mesh-faults.yml"
MARKUP = "<img src=x onerror=document.title='run'>"
TITLE = "</script><h6>$data&amp;"

LONG_WAY = {"src>r1", "r1>r3", "r3>r2", "r2>h1"}
SHORT_WAY = {"src>r1", "r1>r2", "r2>h1"}
BRANCH = {"r1>r4", "r4>h2"}


@pytest.fixture(scope="module")
def triangle(tmp_path_factory):
    """With one more router on r1, and a name that is markup."""
    routers = {name: {} for name in ("r1", "r2", "r3", "r4")}
    hosts = {name: {"labels": {"lsrd.role": "host"}} for name in ("src", "h1", "h2")}
    pairs = [("r1", "r2"), ("r1", "r3"), ("r3", "r2"), ("r1", "r4")]
    pairs += [("src", "r1"), ("r2", "h1"), ("r4", "h2")]
    links = [{"endpoints": [f"{end}:eth{n}" for end in ends]} for n, ends in enumerate(pairs, 1)]
    path = tmp_path_factory.mktemp("view") / "triangle.clab.yml"
    path.write_text(
        json.dumps({"name": TITLE, "topology": {"nodes": routers | hosts, "links": links}})
    )
    return path


@pytest.fixture(scope="module")
def handout(triangle):
    events = [
        {"join": "h1"},
        {"at": "500ms", "stream": "src", "rate": 50},
        {"at": "2s", "join": "h2"},
        {"at": "4s", "cut": ["r1", "r2"]},
        {"at": "6s", "kill": "r3"},
    ]
    scenario, file = triangle.with_name("story.yml"), triangle.with_name("story.html")
    scenario.write_text(json.dumps({"duration": "7s", "events": events}))
    lsrd("view", triangle, "--scenario", scenario, "--out", file)
    return file


@pytest.fixture(scope="module")
def modes(tmp_path_factory):
    return replay_address(tmp_path_factory.mktemp("view"), *MODES)


@pytest.fixture(scope="module")
def crowd(tmp_path_factory):
    """150 routers, and a flood that each of them prunes."""
    scenario = {"duration": "30ms", "events": [{"stream": "r1-host", "rate": 100}]}
    return replay_address(tmp_path_factory.mktemp("view"), "random:150", scenario)


def replay_address(folder, topology, scenario, mode=None):
    """Record a replay as a file, and return its URL."""
    network = set_up_run(topology, scenario, seed=1, mode=mode, members=None, hosts=None)
    (folder / "page.html").write_bytes(render_page(record_replay(*network, 1)))
    return (folder / "page.html").as_uri()


def traced(topology, scenario, mode=None):
    """The times of the packets in `lsrd sim --trace`, by group, sender, receiver and labels."""
    lines, times = [], defaultdict(list)
    simulate(topology, scenario, mode=mode, trace=lines.append)
    links = read_topology(topology).links
    peers = {str(a): b.node for link in links for a, b in permutations(link.ends)}
    for line in (each for each in lines if "out_labels" in each):
        hop = line["node"], peers[f"{line['node']}:{line['interface']}"]
        stack = " ".join({5: "Y", 6: "Z"}.get(each, str(each)) for each in line["out_labels"])
        if "bits" in line:
            stack += f", BIER bits {' '.join(map(str, line['bits']))}"
        times[line["destination"], *hop, stack or "plain IP"].append(line["time"])
    return times


def in_the_second_before(moment, times):
    return sum(moment - 1 + 1e-8 < time <= moment + 1e-8 for time in times)


@contextmanager
def frozen(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


@contextmanager
def running(*words):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([LSRD, *map(str, words)], text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.terminate()
        assert "Traceback" not in process.stderr.read()


def test_a_join_makes_a_branch_appear_and_a_cut_reroutes_it(page, handout):
    page.open(f"{handout.as_uri()}#t=1.9")
    assert page.branches() == SHORT_WAY
    assert page.texts(".caption.mark") == ["r1 · BLAC"]
    assert "dense, 50 packets/s" in page.texts("#trees button")[0]
    [stack, rate] = page.texts(".caption.labels text")
    assert (stack[:2], rate) == ("Z ", "50/s")
    assert not any("grafting" in each for each in page.texts("#events li"))

    page.slide_to(3)
    assert page.branches() == SHORT_WAY | BRANCH
    assert page.each(".member.node", "e.dataset.name") == ["h1", "h2"]
    assert any("r4 grafting" in each for each in page.texts("#events li"))

    page.slide_to(5.5)
    assert page.branches() == LONG_WAY | BRANCH
    assert len(page.texts(".link.down")) == 1
    assert "4.000  cut r1, r2" in page.texts("#events li")
    assert not page.errors()


@pytest.mark.parametrize("mode", ["dense", "ssm"])
def test_each_arrow_has_the_packets_that_crossed_it_through_faults(page, tmp_path, mode):
    """A reroute gives an SSM tree new labels, and a LAN's entry with them."""
    scenario = parse_document(FAULTS[1].read_text(), "faults").data
    for event in (each for each in scenario["events"] if "join" in each and mode == "ssm"):
        event["source"] = "src"
    crossed = defaultdict(list)
    for (_, sender, receiver, _), times in traced(FAULTS[0], scenario, mode).items():
        crossed[sender, receiver] += times
    page.open(f"{replay_address(tmp_path, FAULTS[0], scenario, mode)}#t=0")

    for moment in 0.73, 2.058, 2.561, 3.004, 4.078, 4.25, 7.5:
        page.slide_to(moment)
        rates = {hop[1:3]: rate for hop, rate in page.rates().items()}
        ours = {hop: rate for hop, rate in rates.items() if hop[0].startswith("r")}
        assert ours == {hop: in_the_second_before(moment, crossed[hop]) for hop in ours}, moment
        assert len(ours) >= 3
        assert rates["src", "r4"] == min(100, math.floor(100 * moment + 1e-6) - 49)
    assert "100 packets/s, 74 kbit/s" in page.texts("#trees small")[0]


def test_each_arrow_of_every_mode_has_its_own_packets(page, modes):
    crossed = traced(*MODES)
    page.open(f"{modes}#t=0")

    for moment in 1.234, 2.5:
        page.slide_to(moment)
        ours = {arrow: rate for arrow, rate in page.rates().items() if arrow[1].startswith("r")}
        assert ours == {arrow: in_the_second_before(moment, crossed[arrow]) for arrow in ours}
    assert len({group for group, *_ in ours}) == 10
    assert min(ours.values()) > 0


def test_a_link_that_fails_silently_is_marked_and_nothing_flows_beyond_it(page, tmp_path):
    events = [{"join": "h1", "group": "ff0e::1"}, {"stream": "src", "group": "ff0e::1"}]
    events += [{"at": "500ms", "cut": ["r1", "r2"], "silent": True, "one-way": True}]
    events[-1]["convergence"] = "10s"
    replay = replay_address(
        tmp_path, from_sketch("src-r1-r2-h1"), {"duration": "2s", "events": events}
    )

    page.open(f"{replay}#t=1.95")

    assert page.each(".link.down", "e.previousSibling.textContent") == [
        "r1:eth2 \N{EN DASH} r2:eth1, silently drops all that is sent by r1:eth2"
    ]
    assert {arrow[1]: rate for arrow, rate in page.rates().items()} == {
        "src": 10,
        "r1": 10,
        "r2": 0,
    }


def test_everything_can_be_reached_and_worked_by_keyboard(page, handout):
    page.resize(800, 500)
    page.open(f"{handout.as_uri()}#t=5.5")
    reached = []
    while "events" not in reached and len(reached) < 30:
        page.press(Keys.TAB)
        reached.append(page.focus)
    tree = "(10.1.1.2, 239.1.1.1)"
    assert reached == [
        *("back", "play", "step", "slider", "speed", "search", "zoom-out", "zoom-in", "fit"),
        *("r1", "r2", "r3", "r4", tree, "events"),
    ]
    page.press(Keys.END)
    eventually(lambda: page.each("#events", "e.scrollTop")[0] > 0)

    page.press(Keys.TAB, holding=Keys.SHIFT)
    page.press(Keys.SPACE)
    assert page.each("#trees [aria-pressed=true]", "e.value") == [page.focus] == [tree]
    page.press(Keys.ESCAPE)
    assert not page.texts("#trees [aria-pressed=true]")

    page.press(Keys.TAB, holding=Keys.SHIFT)
    page.each("#speed", "e.value = 0.01")
    page.press(Keys.SPACE)
    eventually(lambda: page.clock > 5.5)
    page.press(Keys.SPACE, Keys.LEFT)
    assert (page.focus, page.texts("#play"), page.clock < 5.5) == ("r4", ["Play"], True)

    before = page.centre_of("r4")
    page.press(Keys.UP, holding=Keys.SHIFT)
    assert page.centre_of("r4") == pytest.approx((before[0], before[1] + 80), abs=1)

    page.press(Keys.ENTER)
    moment = page.clock
    assert (page.texts("#router-name"), page.focus) == (["r4 10.255.0.4"], "table")
    page.press(Keys.RIGHT)
    eventually(lambda: page.each("#table", "e.scrollLeft")[0] > 0)
    page.press(Keys.TAB, Keys.TAB, holding=Keys.SHIFT)
    page.press(Keys.ENTER)
    assert page.texts("#tabs [aria-pressed=true]") == [page.focus] == ["status"]
    page.press(Keys.TAB, Keys.TAB)
    assert page.each("#table", "e.scrollHeight > e.clientHeight") == [True]
    assert page.focus == "table"
    page.press(Keys.DOWN)
    eventually(lambda: page.each("#table", "e.scrollTop")[0] > 0)
    assert page.clock == moment

    page.press(Keys.ESCAPE)
    assert (page.each("#router", "e.hidden"), page.focus) == ([True], "r4")
    assert not page.errors()


def test_a_router_in_a_crowd_is_found_and_stays_in_view(page, crowd):
    def spread():
        return math.dist(page.centre_of("r1"), page.centre_of("r104"))

    page.open(f"{crowd}#t=0")
    fitted = spread()

    page.press("/", MARKUP, Keys.ENTER)
    assert page.texts("#found") == [f'No node matches "{MARKUP}".']
    assert not page.texts("img")
    page.press("a", holding=Keys.CONTROL)
    page.press("R104", Keys.ENTER)
    assert page.texts("#router-name") == ["r104 10.255.0.104"]
    assert (page.shows("r104"), "r104" in page.texts(".caption")) == (True, True)
    page.press("/", "10.255.0.77", Keys.ENTER, "+", "+")
    assert (page.focus, page.shows("r77")) == ("r77", True)

    page.press(Keys.ESCAPE, "0")
    assert spread() == pytest.approx(fitted)
    for act, zoom in [
        (lambda: page.press("+"), 1.5),
        (lambda: page.click("#zoom-in"), 2.25),
        (lambda: page.press("-"), 1.5),
        (lambda: page.click("#zoom-out"), 1),
        (lambda: page.click("#zoom-out"), 1),
        (lambda: page.press("+++"), 1.5**3),
    ]:
        act()
        assert spread() == pytest.approx(zoom * fitted, rel=0.01)

    box = page.box("#map")
    routers = page.each(".lsr", "[e.dataset.name, e.getBoundingClientRect().toJSON()]")
    inside = [(at["y"], name) for name, at in routers if 20 < at["x"] < box["right"] - 40]
    _, lowest = max(each for each in inside if each[0] < box["bottom"] - 30)
    page.click_node(lowest)  # where its tables are about to be
    assert page.texts("#router-name")[0].split()[0] == lowest
    assert (page.shows(lowest), spread()) == (True, pytest.approx(1.5**3 * fitted, rel=0.01))
    page.click("#fit")
    assert all(map(page.shows, ["r1", "r77", "r104", lowest]))
    assert not page.errors()


def test_fingers_pinch_drag_and_tap(page, crowd):
    page.resize(390, 800, is_phone=True)
    page.open(f"{crowd}#t=0")
    (x, y), before = page.centre_of("r104"), math.dist(*map(page.centre_of, ["r1", "r104"]))

    page.touch(*([(x, y - gap), (x, y + gap)] for gap in (10, 30, 50, 80)))
    assert math.dist(*map(page.centre_of, ["r1", "r104"])) == pytest.approx(8 * before, rel=0.05)
    assert page.centre_of("r104") == pytest.approx((x, y), abs=5)

    page.touch([(x, y)], [(x, y + 20)], [(x, y + 40)])
    assert page.centre_of("r104") == pytest.approx((x, y + 40), abs=5)
    assert page.each("#router", "e.hidden") == [True]

    x, y = page.centre_of("r104")
    page.touch([(x, y)])
    eventually(lambda: page.texts("#router-name") == ["r104 10.255.0.104"])
    assert page.shows("r104")


@pytest.mark.parametrize("screen", [(750, 800), (375, 667, True), (320, 568, True), (740, 360)])
def test_in_a_small_window_nothing_covers_anything(page, handout, screen):
    is_on_top = """{
        e.scrollIntoView({block: "nearest"});
        const {x, y, width, height} = e.getBoundingClientRect();
        const hit = document.elementFromPoint(x + width / 2, y + height / 2);
        return [e.id || e.dataset.name, e.contains(hit) && width > 8 && height > 8];
    }"""
    page.resize(*screen)
    page.open(f"{handout.as_uri()}#t=5.5")
    assert page.box("#player")["bottom"] <= page.box("#map")["top"]
    page.click_node("r3")
    eventually(lambda: page.texts("td"))

    found = page.each("#player > *, #search, #tools button, .lsr, #close, #table", is_on_top)
    found += page.each("#trees button, #events", is_on_top)

    assert [name for name, is_usable in found if not is_usable] == []
    assert page.box("#map")["height"] > 150
    assert page.box("#slider")["width"] > 100
    assert page.each("html", "e.scrollWidth")[0] <= screen[0]


def test_a_time_in_the_address_of_an_open_page_is_followed(page, handout):
    def go(text):
        page.driver.get(f"{handout.as_uri()}#t={text}")

    page.open(handout.as_uri())
    for text, seconds in ("2.5", 2.5), ("500ms", 0.5), ("1e0s", 1), ("1min", 7), ("3", 3):
        go(text)
        eventually(lambda: (page.clock, page.texts("#play")) == (seconds, ["Play"]))  # noqa: B023
    page.click("#step")
    go("3")
    eventually(lambda: page.clock == 3)

    go("<h6>soon")
    eventually(lambda: page.status.startswith('"<h6>soon" is not a time'))
    assert (page.clock, page.texts("h6")) == (3, [])


def test_every_table_reads_as_lsrd_show_prints_it(page, modes, capsys):
    topology, scenario = set_up_run(*MODES, seed=1, mode=None, members=None, hosts=None)
    network = Network(topology, **scenario.network.model_dump())
    run_events(scenario, network)
    page.open(f"{modes}#t={scenario.duration}")
    compared = set()

    for router in "r1", "r4":
        page.click_node(router)
        for name in sorted(set(page.texts("#tabs button")) - compared):
            rows = network.show(router, name)
            rows = rows if name == "status" else list(formatted_rows(name, rows))
            print_router_table(
                name, [row for row in rows if row["count"]] if name == "drops" else rows
            )
            printed = [re.split(r"  +", line) for line in capsys.readouterr().out.splitlines()]
            page.each(f"#tabs [value='{name}']", "e.click()")
            shown = page.each("#table tr", "[...e.children].map((cell) => cell.textContent)")
            assert (shown[0], sorted(shown)) == (printed[0], sorted(printed)), name
            compared.add(name)
    assert {"mldp", "manager", "trees", "status"} < compared


def test_a_note_says_how_many_events_are_not_listed(page, crowd):
    page.open(f"{crowd}#t=0")
    assert page.texts("#unlisted") == [""]

    page.slide_to(0.03)

    assert len(page.texts("#events li")) == 200
    note = re.fullmatch(r"Only the latest 200 of (\d+) events are shown.", *page.texts("#unlisted"))
    assert int(note[1]) > 200


def test_play_pause_and_step(page, handout):
    page.open(f"{handout.as_uri()}#t=1.9")
    page.click("#step")
    assert page.clock == 2
    page.click("#step")
    assert 2 < page.clock < 2.01
    assert page.texts(".copy.idle title")[0].endswith("r4 → h2: plain IP, 0 packets/s")
    page.click("#back")
    assert page.clock == 2

    page.each("#speed", "e.value = 0.01")
    page.click("#play")
    eventually(lambda: page.clock > 2)
    page.click("#play")
    assert len({page.clock for _ in range(10)}) == 1

    page.each("#speed", "e.value = 10")
    page.click("#play")
    eventually(lambda: page.clock == 7)
    assert page.texts("#play") == ["Play"]


def test_a_click_shows_the_tables_of_that_moment(page, handout):
    page.open(f"{handout.as_uri()}#t=5.5")
    page.click_node("r3")
    [stack] = set(page.texts(".caption.labels text:first-of-type"))
    assert f"eth3[{stack.replace('Z', '6')}]" in page.texts("td")

    page.click("#tabs [value=neighbors]")
    assert {"10.255.0.1", "10.255.0.2"} < set(page.texts("td"))

    page.slide_to(6.5)
    assert page.texts("#table") == ["Its daemon is not running."]
    assert page.each(".node.dead", "e.dataset.name") == ["r3"]


def test_scrolling_zooms_around_the_pointer(page, handout):
    def places():
        return page.each(".lsr circle", "e.cx.baseVal.value")

    page.open(f"{handout.as_uri()}#t=0")
    before = places()
    r1 = ScrollOrigin.from_viewport(*map(int, page.centre_of("r1")))

    ActionChains(page.driver, duration=0).scroll_from_origin(r1, 0, -400).perform()

    eventually(lambda: places() != before)
    assert places() == pytest.approx([before[0] + 2 * (x - before[0]) for x in before], abs=3)


def test_names_stay_text_and_nothing_is_fetched(page, tmp_path):
    """No reader of files lets such a name by, so this network is made by hand."""
    source = f"{MARKUP}s"
    nodes = [
        Node(source, NodeKind.HOST),
        Node(MARKUP),
        Node("__proto__"),
        Node("h1", NodeKind.HOST),
    ]
    links = [Link(LinkEnd(a.name, "eth2"), LinkEnd(b.name, "eth1")) for a, b in pairwise(nodes)]
    topology = Topology(
        TITLE, {node.name: node for node in nodes}, tuple(links), TopologySize(4, 3)
    )
    scenario = read_scenario({"duration": "1s", "events": [{"join": "h1"}, {"stream": source}]})
    (tmp_path / "page.html").write_bytes(render_page(record_replay(topology, scenario, 1)))

    page.open(f"{(tmp_path / 'page.html').as_uri()}#t=1")
    page.click_node(MARKUP)

    assert page.texts("#router-name") == [f"{MARKUP} 10.255.0.1"]
    assert {source, f"{MARKUP} · BLAC", "__proto__"} < set(page.texts(".caption"))
    assert MARKUP in page.texts("#events b")
    assert page.texts("#trees b") == [f"{source} → 239.1.1.1"]
    assert page.texts("h1") == [TITLE]
    assert page.driver.title.startswith(TITLE)
    assert not page.texts("img, h6")
    assert not page.errors()
    assert not page.driver.execute_script("return performance.getEntriesByType('resource')")


def test_one_of_several_trees_shows_its_lsps(page, modes):
    page.open(f"{modes}#t=2.5")
    assert len(page.texts("#trees button")) == 10
    assert page.texts(".caption.mark") == ["r1 · BLAC", "r4 · RP, core, manager"]

    page.click("#trees [value*='239.3.1.1']")

    tubes = page.each(".copy:has(.tube)", "e.dataset.from + '>' + e.dataset.to")
    assert set(tubes) == {"r1>r2", "r2>r4", "r4>r2", "r2>r3", "r3>r6"}
    assert page.branches() == {*tubes, "src>r1", "r4>r5", "r5>h2", "r6>h3"}
    stacks = page.texts(".caption.labels text:first-of-type")
    assert sorted(len(each.split()) for each in stacks) == [1, 1, 1, 2, 2, 2]


def test_every_router_of_geant_has_its_name_and_none_is_hidden(page, tmp_path):
    lsrd("view", "topohub:Geant2012", "-o", tmp_path / "geant.html")
    page.open(f"{(tmp_path / 'geant.html').as_uri()}#t=1.5")

    assert len(page.texts(".caption.name, .caption.mark")) == len(page.texts(".lsr")) == 37
    boxes = page.each(".lsr, .caption rect", "e.getBoundingClientRect().toJSON()")
    for n, a in enumerate(boxes):
        for b in boxes[:n]:
            across = min(a["right"], b["right"]) - max(a["left"], b["left"])
            down = min(a["bottom"], b["bottom"]) - max(a["top"], b["top"])
            assert min(across, down) < 3


def test_the_server_answers_only_this_machine(triangle):
    def get(host, path="/"):
        with closing(HTTPConnection("127.0.0.1", port)) as connection:
            connection.request("GET", path, headers={"Host": host})
            answer = connection.getresponse()
            return answer.status, answer.read()

    with running("view", triangle) as view:
        port = urlsplit(view.stdout.readline()).port
        listeners = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()]
        assert [f"0100007F:{port:04X}", "00000000:0000", "0A"] in [row[1:4] for row in listeners]
        assert get(f"127.0.0.1:{port}") == (200, lsrd("view", triangle, "-o", "-").stdout.encode())
        assert get("localhost:8000")[0] == 200
        for host in "", f"example.com:{port}", "localhost.example.com", "127.0.0.1@example.com":
            assert get(host)[0] == 403
        assert get("localhost", "/state")[0] == get("localhost", "/index.html")[0] == 404
        assert "choose another --port" in lsrd("view", triangle, "--port", port, status=1).stderr

        with ExitStack() as crowd:
            clients = [
                crowd.enter_context(socket.create_connection(("127.0.0.1", port)))
                for _ in range(MAX_CLIENTS + 1)
            ]
            assert b" 503 " in select.select(clients, [], [], 30)[0][0].recv(100)
        view.send_signal(signal.SIGINT)
        assert view.wait() == 130


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ([], 1, "no lab up"),
        (["-o", "page.html"], 2, "--out is for a replay"),
        (["random:3", "--lab", "mesh"], 2, "but not both"),
        (["random:3", "-o", "nowhere/page.html"], 2, "cannot write it"),
        (["random:3", "--mode", "dens", "-o", "page.html"], 2, 'no mode "dens"'),
    ],
)
def test_bad_usage(tmp_path, monkeypatch, words, status, cause):
    monkeypatch.setenv("LSRD_LAB_DIR", str(tmp_path / "labs"))

    assert cause in lsrd("view", *words, status=status, cwd=tmp_path).stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.live
def test_it_follows_a_running_lab(page, triangle, tmp_path, monkeypatch):
    def soon(condition):
        def holds():
            # If the page reloads itself under a script, the driver reports one of several errors.
            with suppress(WebDriverException, IndexError):
                return condition()

        eventually(holds, within=30)

    def in_node(node, command):
        undo.enter_context(running("lab", "exec", node, "lsrd", command, "239.1.1.1"))

    monkeypatch.setenv("LSRD_LAB_DIR", str(tmp_path / "labs"))
    with ExitStack() as undo:
        undo.callback(lsrd, "lab", "down", "--all")
        nodes = lsrd_json("lab", "up", triangle)["nodes"]
        view = undo.enter_context(running("view"))
        in_node("h1", "listen")
        in_node("src", "send")
        url = view.stdout.readline()
        page.open(url)
        soon(lambda: page.branches() == SHORT_WAY)
        assert page.texts(".caption.mark") == ["r1 · BLAC"]

        in_node("h2", "listen")
        soon(lambda: page.branches() == SHORT_WAY | BRANCH)
        lsrd("lab", "link", "r1", "r2", "down")
        soon(lambda: page.branches() == LONG_WAY | BRANCH)
        soon(lambda: any("r2 eth1 is down" in each for each in page.texts("#events li")))

        page.click_node("r4")
        soon(lambda: "239.1.1.1" in page.texts("td"))
        assert not page.texts("img, h6")
        assert not page.errors()

        with frozen(next(node["pid"] for node in nodes if node["name"] == "r4")):
            soon(lambda: re.fullmatch(r"no answer from r4: .* is \d+ s old", page.status))
            assert page.each(".node.unresponsive", "e.dataset.name") == ["r4"]
            assert (page.texts(".node.dead"), page.branches() > LONG_WAY) == ([], True)
            assert "(10.1.1.2, 239.1.1.1) r4 → h2: plain IP, rate unknown" in page.texts("title")
        soon(lambda: page.status == "live")
        with frozen(view.pid):
            soon(lambda: re.fullmatch(r"no longer live: .*the picture is \d+ s old", page.status))
            assert page.texts("body.stale")
        soon(lambda: page.status == "live")

        lsrd("lab", "exec", "r4", "lsrd", "stop")
        soon(lambda: page.each(".node.dead", "e.dataset.name") == ["r4"])

        lsrd("lab", "down")
        assert view.wait(30) == 0
        soon(lambda: page.status == "no longer live: the lab has ended")
        assert not page.texts(".node.dead, .copy")
        assert page.texts("#table") == ["The lab has ended."]

        port = urlsplit(url).port
        lsrd("lab", "up", LABS / "line.clab.yml")
        with running("view", "--port", port):
            soon(lambda: (page.texts("h1"), page.status) == (["line"], "live"))
            assert page.each(".lsr", "e.dataset.name") == ["r1", "r2"]
        with running("view", triangle, "--port", port):
            soon(lambda: page.status == "simulated")
