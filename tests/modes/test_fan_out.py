"""Tests every mode at a router that has one more LAN with members than an entry has branches."""

import pytest

from lsrd.forwarding.entry import MAX_FAN_OUT
from lsrd.sim import from_sketch
from tests.stories import Virtual

GROUP, R1 = "239.9.1.1", "10.255.0.1"
RANGES = {
    "dense": "dense",
    "ssm": "ssm",
    "shared": {"mode": "shared", "rp": R1},
    "cbt": {"mode": "cbt", "core": R1},
    "erm": {"mode": "erm", "rp": R1},
    "erm-dense": "erm-dense",
    "erm2": {"mode": "erm2", "manager": R1},
    "bier": "bier",
    "mldp": "mldp",
    "static": {"mode": "mldp", "root": R1, "lsp-id": 1},
}


@pytest.mark.parametrize("hub", ["r1", "r2"], ids=["ingress", "egress"])
@pytest.mark.parametrize("mode", RANGES)
def test_a_tree_past_the_fan_out_serves_what_it_can_and_says_so(mode, hub):
    hosts = [f"h{n}" for n in range(1, MAX_FAN_OUT + 2)]
    sketch = " ".join(["src-r1-r2", *(f"{hub}-{host}" for host in hosts)])
    net = Virtual(from_sketch(sketch), config={"groups": {GROUP: RANGES[mode]}})
    source = "src" if mode in ("ssm", "mldp") else None
    members = [net.join(host, GROUP, source=source) for host in hosts]
    net.run(2)

    net.stream("src", GROUP, count=3)
    net.run(3)

    to_the_parent = (mode, hub) == ("cbt", "r2")  # its tree runs both ways
    assert sum(each.delivered == 3 for each in members) == MAX_FAN_OUT - to_the_parent
    (warning,) = net.warnings()
    assert warning.startswith(f"{hub}: table-full: ")
    assert GROUP in warning
    assert warning.endswith(f"only {MAX_FAN_OUT} get a copy")
