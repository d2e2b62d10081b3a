"""Runs networks on copies of the package that have a service added, or modes removed."""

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

STREAM = """
import io, json, sys
from lsrd.sim import Network, from_sketch

has_greeter = sys.argv[2] == "True"
config = {"groups": {"239.1.1.1/32": sys.argv[1]}, "ldp": {}}
config |= {"greeter": {"number": 7}} if has_greeter else {}
capture = io.BytesIO() if has_greeter else None  # so that every message is encoded and decoded
net = Network(from_sketch("src-r1-r2-h1"), config=config, capture=capture)
member = net.join("h1", "239.1.1.1", source="src")
net.run(1)
stream = net.stream("src", "239.1.1.1", rate=10)
net.run(1)
result = {
    "protocols": list(net.router("r1").protocols),
    "delivers": member.delivered >= stream.sent - 1 > 0,
    "traces": net.trace("r2", "src", "239.1.1.1")["arrives"],
    "ping": net.ping("r1", lsp_id=1)["problem"],
}
if has_greeter:
    has = lambda: [r["has"] for r in net.show("r2", "readiness") if r["protocol"] == "greeter"]
    result["before"] = has()
    net.router("r1").command("greet", lambda kind: kind(), lambda n: result.update(sent=n), print)
    net.run(0.1)
    result["after"], result["table"] = has(), net.show("r2", "greetings")
    result["status"] = net.show("r2", "status")["greetings"]
print(json.dumps(result))
"""
MODES = {each.name: each.value for each in entry_points(group="lsrd.modes")}


def keep_one_mode(package, mode):
    """Remove the folders and the entry points of all other modes."""
    for folder in (package / "modes").glob("[!_]*/"):
        if folder.name != mode:
            shutil.rmtree(folder)
    metadata = package.parent / "lsrd-0.dist-info"  # it hides that of the installed package
    metadata.mkdir()
    (metadata / "METADATA").write_text("Name: lsrd\nVersion: 0\n")
    (metadata / "entry_points.txt").write_text(f"[lsrd.modes]\n{mode} = {MODES[mode]}\n")


def add_greeter(package):
    """Add a service's folder, and its line."""
    (package / "services/greeter").mkdir()
    for name, text in GREETER.items():
        (package / "services/greeter" / name).write_text(text)
    listing, line = package / "router/protocols.py", '"lsrd.services.greeter.service:Greeter",'
    listing.write_text(listing.read_text().replace("    MODES,\n", f"    {line}\n    MODES,\n"))


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Run one copy with only dense mode and a new service, and another with only SSM."""
    results = {}
    for mode, has_greeter in ("dense", True), ("ssm", False):
        folder = tmp_path_factory.mktemp(mode)
        package = shutil.copytree(PROJECT / "lsrd", folder / "lsrd")
        keep_one_mode(package, mode)
        if has_greeter:
            add_greeter(package)
        command = sys.executable, "-c", STREAM, mode, str(has_greeter)
        environment = os.environ | {"PYTHONPATH": str(folder)}
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        results[mode] = json.loads(done.stdout)
    return results


def test_a_service_needs_its_folder_and_one_line(results):
    result = results["dense"]

    assert (result["before"], result["sent"], result["after"]) == ([None], 1, ["10.255.0.1"])
    assert (result["table"], result["status"]) == ([{"from": "10.255.0.1", "number": 7}], 1)


@pytest.mark.parametrize("kept", ["dense", "ssm"])
def test_a_router_runs_with_all_other_modes_removed(results, kept):
    """Between them, the two cases remove every mode."""
    result = results[kept]

    assert MODES.keys() & result["protocols"] == {kept}
    assert (result["delivers"], result["traces"]) == (True, True)
    assert result["ping"] == "this router has no such LSP"


def test_an_unknown_table_gets_a_suggestion():
    with pytest.raises(BadInput, match='no table "neighbours"; did you mean "neighbors"'):
        Network(from_sketch("r1-r2")).show("r1", "neighbours")
