"""Adds a service to a copy of the package, and removes modes from one, and runs a network on each."""

import json
import os
import shutil
import subprocess
import sys
from importlib.metadata import entry_points

import pytest

from lsrd.errors import BadInput
from lsrd.sim import Network, from_sketch
from tests.command import PROJECT

GREETER = {
    "__init__.py": "",
    "service.py": """
from dataclasses import dataclass

from lsrd.core.message import LsrMessage
from lsrd.core.protocol import Command, RoutingProtocol
from lsrd.core.section import Count, Section
from lsrd.services.neighbors.service import Neighbors

@dataclass(frozen=True)
class Greeting(LsrMessage):
    protocol = "greeter"
    number: int

class GreeterSettings(Section):
    number: Count = 1

class Greeter(RoutingProtocol):
    name = "greeter"
    settings_type = GreeterSettings

    def __init__(self, router):
        self.host, self.neighbors, self.heard = router.host, router.get(Neighbors), []
        self.settings = router.settings.section_of(GreeterSettings)

    def greet(self, options, done, progress):
        for each in self.neighbors.lsrs:
            greeting = Greeting(self.host.router_id, each.id, self.settings.number)
            self.host.send(each.interface, greeting, each.mac)
        done(len(self.neighbors.lsrs))

    def on_message(self, interface, mac, message):
        self.heard.append({"from": str(message.origin), "number": message.number})

    def control_commands(self):
        return {"greet": Command(Section, self.greet)}

    def tables(self):
        return {"greetings": lambda: self.heard}

    def status_fields(self):
        return {"greetings": len(self.heard)}

    def readiness(self):
        return {"a greeting": self.heard[0]["from"] if self.heard else None}
""",
    "wire.py": """
from scapy.fields import IntField

from lsrd.core.codec import LsrCodec
from lsrd.services.greeter.service import Greeting
from lsrd_codecs import LSRBody, lsr_type

@lsr_type(0x7F00)
class GreetingLayer(LSRBody):
    name = "Greeting"
    fields_desc = [IntField("number", 0)]

CODECS = (LsrCodec(Greeting, GreetingLayer),)
""",
}

# With a capture, every message is encoded and decoded.
NETWORK = """
import io, json, sys
from lsrd.sim import Network, from_sketch

def network(**config):
    return Network(from_sketch("src-r1-r2-h1"), config=config, capture=io.BytesIO())
"""
GREET = """
net = network(greeter={"number": 7})
needs = lambda: [row["has"] for row in net.show("r2", "readiness") if row["protocol"] == "greeter"]
results = [needs()]
net.router("r1").command("greet", lambda kind: kind(), results.append, print)
net.run(0.1)
results += needs(), net.show("r2", "greetings"), net.show("r2", "status")["greetings"]
print(json.dumps(results))
"""
STREAM = """
net = network(groups={"239.1.1.1/32": sys.argv[1]}, ldp={})
member = net.join("h1", "239.1.1.1", source="src")
net.run(3)
stream = net.stream("src", "239.1.1.1", rate=10)
net.run(1)
print(json.dumps({
    "protocols": list(net.router("r1").protocols),
    "delivers": member.delivered >= stream.sent - 1 > 0,
    "traces": net.trace("r2", "src", "239.1.1.1")["arrives"],
    "pings": net.ping("r1", "10.255.0.2")["ok"],
    "multipoint": net.ping("r1", lsp_id=1)["problem"],
}))
"""


@pytest.fixture
def package(tmp_path):
    """Return a copy of the package, which a process that runs in its parent folder will import."""
    return shutil.copytree(PROJECT / "lsrd", tmp_path / "lsrd")


def run(package, script, *arguments):
    command = sys.executable, "-c", NETWORK + script, *arguments
    environment = os.environ | {"PYTHONPATH": str(package.parent)}
    done = subprocess.run(command, cwd=package.parent, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return json.loads(done.stdout)


def test_a_service_needs_its_folder_and_one_line(package):
    (package / "services/greeter").mkdir()
    for name, text in GREETER.items():
        (package / "services/greeter" / name).write_text(text)
    listing, line = package / "router/protocols.py", '"lsrd.services.greeter.service:Greeter",'
    listing.write_text(listing.read_text().replace("    MODES,\n", f"    {line}\n    MODES,\n"))

    before, greeted, after, table, status = run(package, GREET)

    assert (before, greeted, after) == ([None], 1, ["10.255.0.1"])
    assert (table, status) == ([{"from": "10.255.0.1", "number": 7}], 1)


@pytest.mark.parametrize("kept", ["dense", "ssm"])
def test_a_router_runs_with_all_other_modes_removed(package, kept):
    """Between them, the two cases remove every mode's folder and entry point."""
    points = {each.name: each.value for each in entry_points(group="lsrd.modes")}
    for folder in (package / "modes").glob("[!_]*/"):
        if folder.name != kept:
            shutil.rmtree(folder)
    metadata = package.parent / "lsrd-0.dist-info"  # it hides the installed package's
    metadata.mkdir()
    (metadata / "METADATA").write_text("Name: lsrd\nVersion: 0\n")
    (metadata / "entry_points.txt").write_text(f"[lsrd.modes]\n{kept} = {points[kept]}\n")

    result = run(package, STREAM, kept)

    assert points.keys() & result.pop("protocols") == {kept}
    assert result.pop("multipoint") == "this router has no such LSP"
    assert result == {"delivers": True, "traces": True, "pings": True}


def test_an_unknown_table_gets_a_suggestion():
    with pytest.raises(BadInput, match='no table "neighbours"; did you mean "neighbors"'):
        Network(from_sketch("r1-r2")).show("r1", "neighbours")
