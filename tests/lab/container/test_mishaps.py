"""These tests run `lsrd node` on files that are wrong, change, or use names that Linux refuses."""

import os
import subprocess
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from pyroute2 import IPRoute
from pyroute2.netlink.exceptions import NetlinkDumpInterrupted
from pyroute2.netlink.rtnl.ifinfmsg import IFF_UP

from lsrd.config.document import read_document
from lsrd.lab.container.interfaces import InterfaceMonitor
from lsrd.lab.container.setup import BadConfig, SetupReader
from tests.command import LSRD
from tests.lab.container.deployment import Deployment, ip, run
from tests.lab.container.test_node import assert_delivers
from tests.needs import eventually

LAB = """
name: mishaps
topology:
  nodes:
    r1: {}
    r2: {labels: {lsrd.config: r2.yml}}
    src: {labels: {lsrd.role: host}}
    h1:
      labels: {lsrd.role: host}
      sysctls: {net.ipv4.conf.all.force_igmp_version: 2, net.ipv4.no_such_thing: 1}
  links:
    - endpoints: [src:eth1, r1:ethernet-1/2]
    - endpoints: [r1:a-name-that-is-too-long, r2:eth+1]
    - endpoints: [r2:eth2, h1:eth1]
"""
ONE_MORE_LINK = "    - endpoints: [src:eth2, r1:eth3]\n"


def write_lab(folder, overlay):
    (path := folder / "mishaps.clab.yml").write_text(LAB)
    if overlay is not None:
        (folder / "r2.yml").write_text(overlay)
    return path


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A lab that is deployed with a typing mistake in the config of r2."""
    folder = tmp_path_factory.mktemp("mishaps")
    path = write_lab(folder, "dataplain: raw")
    topology = read_document(path).data["topology"]
    with ExitStack() as undo:
        lab = Deployment(folder, undo)
        lab.add_machine()
        for node in topology["nodes"]:
            lab.start(lab.machines[0], path, node)
        for link in topology["links"]:
            lab.wire(lab.machines[0], link)
        for node in "r1", "src", "h1":
            lab.wait_for_log(node, f"{node} is set up")
        yield lab
        for process in lab.processes.values():
            process.terminate()
    for node, process in lab.processes.items():
        assert process.returncode == 0, lab.log(node)
        assert "Traceback" not in lab.log(node), lab.log(node)


@pytest.mark.live
def test_only_the_node_with_a_wrong_config_waits_and_it_starts_once_that_is_mended(lab):
    lab.wait_for_log("r2", "r2 is not set up")
    assert "r2.yml:1" in lab.log("r2")
    assert "dataplain" in lab.log("r2")
    assert "dataplain" not in lab.log("r1")

    (lab.folder / "r2.yml").write_text("dataplane: raw")

    lab.wait_ready(lab.folder / "mishaps.clab.yml")
    assert lab.show("r2", "status")["dataplane"] == "raw"
    assert_delivers(lab, "src", ["h1"], "239.1.1.1")
    assert "--reconfigure" not in lab.log("h1")


@pytest.mark.live
def test_an_interface_that_has_only_an_altname_is_found_also_when_it_is_made_again(lab):
    def addresses():
        links = (each for each in lab.ip("r1", "-4", "address") if each["ifname"] == "e1-2")
        return [address["local"] for link in links for address in link["addr_info"]]

    assert addresses() == ["10.1.1.1"]

    ip(lab.nodes["r1"], "link del e1-2")
    lab.wire(lab.machines[0], {"endpoints": ["src:eth1", "r1:ethernet-1/2"]})

    eventually(lambda: addresses() == ["10.1.1.1"])
    run(lab.nodes["src"], "ping", "-c1", "-w10", "10.1.1.1")
    assert "does not use clab-" not in lab.log("r1")


@pytest.mark.live
def test_a_dump_of_links_that_a_new_link_interrupts_is_made_again(lab, monkeypatch):
    def interrupted(*_):
        monkeypatch.undo()
        raise NetlinkDumpInterrupted

    plan = SetupReader(lab.folder / "mishaps.clab.yml", "h1", None).read().plan
    monkeypatch.setattr(IPRoute, "get_links", interrupted, raising=False)

    with lab.inside("h1"), closing(InterfaceMonitor(plan.interfaces["h1"])) as links:
        assert list(links.with_flag(IFF_UP)) == ["eth1"]
    assert vars(IPRoute).get("get_links") is not interrupted


@pytest.mark.live
def test_a_nodes_own_sysctls_are_not_overwritten(lab):
    with lab.inside("h1"):
        assert Path("/proc/sys/net/ipv4/conf/all/force_igmp_version").read_text() == "2\n"
    assert "net.ipv4.no_such_thing is not set to 1" in lab.log("h1")


@pytest.mark.live
def test_nodes_say_to_reconfigure_when_a_link_is_added_to_the_running_lab(lab):
    with (lab.folder / "mishaps.clab.yml").open("a") as file:
        file.write(ONE_MORE_LINK)
    lab.wire(lab.machines[0], {"endpoints": ["src:eth2", "r1:eth3"]})

    lab.wait_for_log("r1", "r1 keeps its old interfaces, addresses")
    lab.wait_for_log("r1", "r1 does not use eth3")
    lab.wait_for_log("h1", "h1 keeps its old routes; run `containerlab deploy --reconfigure`")


@pytest.mark.parametrize("overlay", ["dataplain: raw", "groups: [", "- a list", None])
def test_a_mistake_in_a_config_is_an_error_of_its_own_node_only(tmp_path, overlay):
    path = write_lab(tmp_path, overlay)

    assert SetupReader(path, "r1", None).read().config
    with pytest.raises(BadConfig, match=r"r2\.yml"):
        SetupReader(path, "r2", None).read()


def test_a_comment_is_no_change_but_an_edited_config_is(tmp_path):
    source = SetupReader(write_lab(tmp_path, "dataplane: raw"), "r2", None)
    at_first = source.read().parts()
    assert not source.has_changed()

    source.path.write_text(f"{LAB}# a comment\n")
    assert source.has_changed()
    assert source.read().parts() == at_first

    (tmp_path / "r2.yml").write_text("dataplane: ebpf")
    assert source.has_changed()
    assert source.read().parts()["config"] != at_first["config"]


def test_under_containerlab_a_node_that_cannot_read_the_topology_stays(tmp_path):
    labels = {"CLAB_LABEL_CLAB_NODE_NAME": "r1", "CLAB_LABEL_CLAB_TOPO_FILE": "absent.clab.yml"}
    how = {"cwd": tmp_path, "env": os.environ | labels, "stderr": subprocess.PIPE, "text": True}

    with subprocess.Popen([LSRD, "node"], **how) as node:
        said = node.stderr.readline() + node.stderr.readline()
        node.terminate()

    assert ".:/lab:ro" in said
    assert "r1 is not set up, and waits" in said
    assert node.returncode == 0
