"""Tests that `lsrd show config` prints a complete config that means what the running one does."""

import json

import pytest

from lsrd.cli.show import print_router_table
from lsrd.config.document import parse_document
from lsrd.config.reader import settings_from
from lsrd.errors import BadInput
from lsrd.router.config_in_force import config_in_force
from tests.command import PROJECT

START = "router-id: 10.255.0.1\ninterfaces: {eth1: core, eth2: edge}\n"
SHIPPED = {
    path.name: text
    for path in sorted((PROJECT / "configs").glob("*.yml"))
    if "\nrouter-id:" in f"\n{(text := path.read_text())}"
}
UNUSUAL = {
    "a static BLAC": START + "blac: {address: 10.255.0.2, multicast-labels: 16-99}",
    "no candidate": START + "blac: {role: none}",
    "empty headings": START + "ldp:\ngroups:\nssm:\n  joins:\nmldp:\n  roots:",
    "LDP for a mode": START + "groups: {ff3x::/32: mldp, 239.0.0.0/8: {mode: cbt, core: 10.0.0.1}}",
    "text that looks like a number": START + 'mldp: {lsps: [{root: "2001::1", opaque: "0100"}]}',
    "odd names": """
router-id: 10.255.0.1
interfaces: {"1": core, "null": core, "é#": {role: edge, capacity: 1Mbit/s, allow-sends: []}}
reservations: [{group: 239.1.1.1, interface: "é#", rate: 100kbit/s}]
metrics: {listen: "[::1]:9342"}
mqtt: {url: "mqtt://[::1]", user: "no: #", password-file: "~"}
""",
}


def read(text):
    return settings_from(parse_document(text, "r1.yml"))


def meaning(value):
    """Return all that a config says, in a form that can be compared."""
    if hasattr(value, "items"):
        return {key: meaning(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(meaning, value))
    return meaning(vars(value)) if hasattr(value, "model_fields_set") else value


@pytest.mark.parametrize("name", SHIPPED | UNUSUAL)
def test_the_output_reads_back_as_the_same_config(name, capsys):
    running = read((SHIPPED | UNUSUAL)[name])
    shown = json.loads(json.dumps(config_in_force(running)))
    print_router_table("config", shown)

    again = read(capsys.readouterr().out)
    assert meaning(again) == meaning(running)
    assert ("ldp" in again.model_fields_set) == ("ldp" in running.model_fields_set)
    assert config_in_force(again) == shown


def test_defaults_are_written_as_a_user_would_write_them():
    shown = config_in_force(read(START + "blac: {lease: 1m}"))

    blac = {"lease": "1m", "settle-time": "500ms", "beta": 3, "multicast-labels": "16-1048575"}
    assert shown["blac"].items() >= blac.items()
    assert shown["interfaces"]["eth1"].items() >= {"role": "core", "capacity": None}.items()
    assert shown["metrics"] == {"listen": None, "max-series": 50_000}


def test_only_a_reload_that_is_accepted_shows(virtual):
    net = virtual("r1-r2")
    net.reload("r1", {"dense": {"prune-lifetime": "2m"}})
    with pytest.raises(BadInput, match="limits cannot change"):
        net.reload("r1", {"dense": {"prune-lifetime": "3m"}, "limits": {"entries": 5}})

    assert net.show("r1", "config")["dense"]["prune-lifetime"] == "2m"
