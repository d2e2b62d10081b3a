"""Tests that daemons publish their events, to a real Mosquitto broker and to `lsrd events`."""

import asyncio
import json
import signal
import socket
import subprocess
import threading
from contextlib import ExitStack, contextmanager
from itertools import count

import pytest

from lsrd.daemon.mqtt import MqttClient
from lsrd.lab.lab import Lab
from lsrd.topology.plan import Plan
from lsrd.topology.sketch import from_sketch
from tests.command import LSRD, lsrd, lsrd_json
from tests.needs import eventually, tool
from tests.stories import Live

pytestmark = pytest.mark.live

R1, R2 = "10.255.0.1", "10.255.0.2"
PASSWORD = "correct horse: ħ"
GROUPS = (f"239.7.0.{n}" for n in count(1))


@pytest.fixture(scope="module")
def running():
    tool("mosquitto")
    config = {"mqtt": {"counter-interval": "100ms"}, "igmp": {"last-member-interval": "100ms"}}
    with Lab(Plan(from_sketch("src-r1 r1-r2 r2-h1")), config, mqtt=True) as lab:
        yield lab
        for router in lab.configs:
            assert "Traceback" not in lab.log_path(router).read_text()


@pytest.fixture
def net(running):
    running.start_daemons()
    running.wait_ready()
    with Live(running) as network:
        yield network


@pytest.fixture
def run_in(running):
    """Start a program in a node for as long as the test runs. Its `lines` grow as it prints."""

    @contextmanager
    def started(node, *words):
        with running.inside(node):
            process = subprocess.Popen(words, stdout=-1, stderr=subprocess.STDOUT, text=True)
        with process:
            process.lines = []
            reader = threading.Thread(target=process.lines.extend, args=[process.stdout])
            reader.start()
            try:
                yield process
            finally:
                process.kill()
                reader.join()

    with ExitStack() as undo:
        yield lambda *what: undo.enter_context(started(*what))


@pytest.fixture
def subscribe(run_in):
    """Return a function that lists a topic's received payloads that have the given fields."""

    def subscribed(*options):
        words = tool("mosquitto_sub"), "-t", "lsrd/#", "-F", "%j", *options
        lines = run_in("mqtt", *words).lines

        def heard(topic, **fields):
            messages = [json.loads(line) for line in list(lines)]
            ours = [each for each in messages if each["topic"].startswith(f"lsrd/{topic}")]
            payloads = [json.loads(each["payload"]) for each in ours]
            return [each for each in payloads if fields.items() <= each.items()]

        eventually(lambda: heard(f"{R2}/state", online=True))
        return heard

    return subscribed


@contextmanager
def reloaded(lab, **mqtt):
    """Run r2 with these keys in its `mqtt` section."""
    path, before = lab.config_path("r2"), lab.configs["r2"]
    config = before.document.data
    path.write_text(json.dumps(config | {"mqtt": config["mqtt"] | mqtt}))
    try:
        lab.ask("r2", "reload")
        yield
    finally:
        lab.configure("r2", before)
        lab.ask("r2", "reload")


def status(net):
    return net.show("r2", "status")


def test_a_tree_is_told_as_it_forms_and_lsrd_events_agrees(net, subscribe, run_in):
    heard, group = subscribe(), next(GROUPS)
    as_json, as_text = run_in("r2", LSRD, "events", "--json"), run_in("r2", LSRD, "events")
    eventually(lambda: as_json.lines and as_text.lines)
    tree = {"source": net.lab.address("src"), "group": group}

    net.stream("src", group)
    net.run_until(lambda: heard(f"{R2}/events/prune", **tree, neighbor=R1, interface="eth1"))
    net.flows_to(net.join("h1", group))
    net.run_until(lambda: heard(f"{R2}/events/graft", **tree, neighbor=R1))

    label = net.labels("r2")[tree["source"], group]
    net.run_until(lambda: heard(f"{R1}/events/label", **tree, action="assigned", label=label))
    joined = {"action": "joined", "source": None, "group": group, "interface": "eth2"}
    net.run_until(lambda: heard(f"{R2}/events/join", **joined))
    plane = status(net)["dataplane"]
    net.run_until(lambda: heard(f"{R2}/state", blac=R1, neighbors=1, dataplane=plane))

    def counted():
        trees = heard(f"{R2}/counters")[-1]["trees"]
        return sum(each["packets"] for each in trees if each["label"] == label)

    net.run_until(lambda: counted() >= 5)
    text = f"grafting ({tree['source']}, {group}) at {R1} on eth1"
    net.run_until(lambda: all(text in "".join(each.lines) for each in (as_json, as_text)))

    def followed():
        events = [json.loads(line) for line in as_json.lines[1:]]
        return [each for each in events if each.get("group") == group]

    net.run_until(lambda: heard(f"{R2}/events", group=group) == followed())


def test_restarting_the_broker_costs_no_datagram_and_no_event(net, subscribe):
    broker, group, later = net.lab.broker, next(GROUPS), next(GROUPS)
    member = net.listen("h1", group)
    net.stream("src", group)
    net.flows_to(member)

    broker.kill()
    net.run_until(lambda: status(net)["mqtt"] == "disconnected")
    newcomer = net.listen("h1", later)
    net.stream("src", later)
    net.flows_to(member, newcomer)
    net.lab.signal_daemon("r2", signal.SIGSTOP)  # so that the subscriber reconnects first
    try:
        broker.start()
        with net.lab.inside("mqtt"):
            words = tool("mosquitto_sub"), "-t", "lsrd/#", "-c", "-i", "kept", "-q", "1", "-E"
            eventually(lambda: subprocess.run(words, capture_output=True).returncode == 0)
    finally:
        net.lab.signal_daemon("r2", signal.SIGCONT)
    net.run_until(lambda: status(net)["mqtt"] == "connected")
    net.flows_to(member, newcomer)
    net.finish(member, newcomer)

    heard = subscribe("-c", "-i", "kept", "-q", "1")
    eventually(lambda: heard(f"{R2}/events/join", group=later))
    assert status(net)["mqtt_lost"] == 0


def test_a_connection_that_ends_just_after_a_publish_leaves_no_traceback(caplog):
    async def race():
        paho = MqttClient("127.0.0.1")._client
        with socket.socket() as connection:
            paho.on_socket_register_write(paho, None, connection)
        await asyncio.sleep(0)

    asyncio.run(race())
    assert not caplog.records


def test_a_stalled_broker_delays_no_tree_and_its_losses_are_counted(net, subscribe):
    heard, groups = subscribe(), [next(GROUPS) for _ in range(18)]
    with reloaded(net.lab, **{"max-queued": 3}):
        net.lab.broker.signal(signal.SIGSTOP)
        try:
            members = [net.join("h1", group) for group in groups]
            net.run_until(lambda: set(groups) <= {row["group"] for row in net.show("r2", "groups")})
            net.stream("src", groups[0])
            net.flows_to(members[0])
            net.finish(members[0])
            stalled = status(net)
        finally:
            net.lab.broker.signal(signal.SIGCONT)
        assert stalled["mqtt_queued"] <= 3 + 10
        assert stalled["mqtt_lost"] >= 5

        def accounted_for():
            tally = heard(f"{R2}/counters")[-1]["events"]
            last = max((each["sequence"] for each in heard(f"{R2}/events")), default=None)
            return tally["lost"] >= 5 and tally["published"] + tally["lost"] == last

        eventually(accounted_for)
    assert net.said("r2", "see mqtt.max-queued")


def test_it_logs_in_over_tls_and_never_tells_the_password(net, subscribe, run_in, tmp_path):
    lab, heard = net.lab, subscribe()
    address = lab.configs["r2"].settings.mqtt.url.host
    for name in "broker", "router":
        words = f"req -x509 -newkey ed25519 -nodes -subj /CN={name} -out {name}.pem"
        words += f" -keyout {name}.key -addext subjectAltName=IP:{address},IP:127.0.0.1"
        subprocess.run([tool("openssl"), *words.split()], cwd=tmp_path, check=True)
    subprocess.run(
        [tool("mosquitto_passwd"), "-c", "-b", tmp_path / "users", "r2", PASSWORD], check=True
    )
    (tmp_path / "conf").write_text(
        "user root\nlistener 1884 127.0.0.1\nlistener 8883 0.0.0.0\nrequire_certificate true\n"
        f"cafile {tmp_path}/router.pem\npassword_file {tmp_path}/users\n"
        f"certfile {tmp_path}/broker.pem\nkeyfile {tmp_path}/broker.key\n"
    )
    broker = run_in("mqtt", tool("mosquitto"), "-c", tmp_path / "conf")
    eventually(lambda: any("running" in line for line in broker.lines))
    secret = lab.config_path("r2").with_name("secret")
    login = {"url": f"mqtts://{address}", "user": "r2", "password-file": "secret"}
    login |= {"cert-file": f"{tmp_path}/router.pem", "key-file": f"{tmp_path}/router.key"}

    secret.write_text(f"{PASSWORD}!\n")
    with reloaded(lab, **login):
        eventually(lambda: "certificate verify failed" in str(status(net)["mqtt_error"]))
        eventually(lambda: heard(f"{R2}/state", online=False, cause="stopped"))
    with reloaded(lab, **login, **{"ca-file": f"{tmp_path}/broker.pem"}):
        eventually(lambda: "Not authorized" in str(status(net)["mqtt_error"]))
        told = json.dumps(status(net))
        secret.write_text(f"{PASSWORD}\n")
        lab.ask("r2", "reload")
        eventually(lambda: status(net)["mqtt"] == "connected")
        subscribe("-p", "1884", "-u", "r2", "-P", PASSWORD)
    assert "horse" not in told + net.log_of("r2")

    with reloaded(lab, url=None):
        assert status(net)["mqtt"] == "off"


def test_the_will_fires_on_kill_9_and_a_stop_says_so(net, subscribe):
    lab, heard = net.lab, subscribe()

    lab.stop_daemon("r2", signal.SIGKILL)
    eventually(lambda: heard(f"{R2}/state", online=False, cause="lost"))

    lab.start_daemon("r2")
    eventually(lambda: heard(f"{R2}/events/neighbor", neighbor=R1, interface="eth1", state="up"))
    eventually(lambda: heard(f"{R2}/events/blac", blac=R1))
    assert lab.stop_daemon("r2") == 0
    eventually(lambda: heard(f"{R1}/events/neighbor", neighbor=R2, state="down"))
    with lab.inside("mqtt"):
        words = tool("mosquitto_sub"), "-t", f"lsrd/{R2}/state", "-C", "1", "-W", "10"
        retained = json.loads(subprocess.check_output(words))
    assert retained == {"online": False, "router_id": R2, "cause": "stopped"}


def test_lab_up_finds_a_name_and_a_network_for_its_broker(tmp_path, monkeypatch):
    monkeypatch.setenv("LSRD_LAB_DIR", str(tmp_path / "labs"))
    (tmp_path / "t.clab.yml").write_text(
        "name: t\ntopology:\n"
        "  nodes: {r1: {exec: [ip addr add 172.30.9.1/24 dev mgmt0]}, mqtt: {}}\n"
        "  links: [{endpoints: [r1:mgmt0, mqtt:eth1]}]\n"
    )
    words = tool("mosquitto_sub"), "-t", "lsrd/+/state", "-C", 2, "-W", 10
    try:
        broker = lsrd_json("lab", "up", tmp_path / "t.clab.yml", "--mqtt")["mqtt"]
        states = lsrd("lab", "exec", broker["node"], *words).stdout.splitlines()
    finally:
        lsrd("lab", "down", "--all")
    assert broker == {"node": "mqtt1", "url": "mqtt://172.29.0.1:1883"}
    assert {json.loads(each)["router_id"] for each in states} == {R1, R2}
