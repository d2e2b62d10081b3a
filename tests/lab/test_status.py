"""These tests check what `lsrd lab status` reports when a lab is not as its file asks."""

from pathlib import Path

import pytest

from lsrd.lab.lab import Lab
from lsrd.lab.status import status_report
from lsrd.topology.ipv6 import with_lab_ipv6
from lsrd.topology.plan import Plan
from lsrd.topology.read import read_topology
from tests.lab.container.deployment import ip
from tests.needs import eventually

pytestmark = pytest.mark.live

LAB = """topology:
  nodes:
    r1: {labels: {lsrd.config: r1.yml}}
    r2: {}
    h1:
      labels: {lsrd.role: host}
      sysctls:
        net.ipv4.conf.all.force_igmp_version: 2
        net.ipv4.conf.default.arp_ignore: 1
        net.ipv4.conf.eth1.rp_filter: 2
        net.ipv4.ip_local_port_range: 40000 50000
        net.ipv4.no_such_thing: 1
        net.ipv4.ip_default_ttl: 1000
        net.ipv4.tcp_available_congestion_control: reno
        net.ipv6.conf.all.disable_ipv6: 1
  links: [{endpoints: [r1:eth1, r2:eth1]}, {endpoints: [r2:eth2, h1:eth1]}]
"""


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("status")
    (folder / "t.clab.yml").write_text(LAB)
    (folder / "r1.yml").write_text("groups: {239.9.0.0/16: {mode: cbt, core: 10.255.0.1}}")
    with Lab(Plan(with_lab_ipv6(read_topology(folder / "t.clab.yml")))) as lab:
        lab.wait_ready()
        yield lab


def sysctl(lab, node, name):
    with lab.inside(node):
        return Path("/proc/sys/net/ipv4", name).read_text().split()


def test_sysctls_are_set_in_their_own_node_only(lab):
    assert sysctl(lab, "h1", "conf/all/force_igmp_version") == ["2"]
    assert sysctl(lab, "h1", "conf/eth1/arp_ignore") == ["1"]
    assert sysctl(lab, "h1", "conf/eth1/rp_filter") == ["2"]
    assert sysctl(lab, "h1", "ip_local_port_range") == ["40000", "50000"]
    assert sysctl(lab, "r2", "conf/all/force_igmp_version") == ["0"]
    assert Path("/proc/sys/net/ipv4/ip_local_port_range").read_text() != "40000\t50000\n"


def test_a_sysctl_that_is_refused_is_a_warning_with_its_place_and_cause(lab):
    warnings = [each for each in status_report(lab)["warnings"] if ": h1: " in each]

    assert [each.partition(": h1: ")[2] for each in warnings] == [
        "net.ipv4.no_such_thing is not set to 1:"
        " this kernel has no such parameter in a network namespace",
        "net.ipv4.ip_default_ttl is not set to 1000: the kernel refuses that value",
        "net.ipv4.tcp_available_congestion_control is not set to reno:"
        " it is read-only in a network namespace",
        "net.ipv6.conf.all.disable_ipv6 is not set to 1:"
        " the node has IPv6 addresses; --no-ipv6 leaves out those that the lab derives",
    ]
    assert "t.clab.yml:12" in warnings[0]


def test_routers_whose_group_ranges_differ_are_a_warning(lab):
    eventually(
        lambda: "r2 has met a router with other group" in str(status_report(lab)["warnings"])
    )


def test_an_interface_that_was_set_down_by_hand_is_not_called_up(lab):
    ip(lab.namespace("h1"), "link set eth1 down")
    status = status_report(lab)
    ip(lab.namespace("h1"), "link set eth1 up")

    assert status["not_ready"].startswith("h1:eth1 is down")
    assert [link["up"] for link in status["links"]] == [True, False]


def test_a_daemon_that_a_scenario_has_stopped_is_a_warning(lab):
    lab.stop_daemon("r1")

    assert "no lsrd answers in r1, so it may forward nothing" in status_report(lab)["warnings"]
