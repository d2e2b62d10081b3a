"""This module imitates containerlab: it deploys lab files in namespaces, with `lsrd node` in each.

It reads the files by itself, and takes nothing from lsrd's plan. Each file gets a machine, which is
a namespace too, with a management bridge. Two machines are joined by a link of MTU 1500.
"""

import json
import os
import socket
import subprocess
from contextlib import ExitStack, closing, contextmanager, suppress
from secrets import token_hex

from lsrd.config.document import read_document
from lsrd.control import client
from lsrd.errors import Failure
from lsrd.lab.configs import derive_configs
from lsrd.lab.namespace import Namespace
from lsrd.lab.readiness import Readiness
from lsrd.topology.plan import Plan
from lsrd.topology.read import read_topology
from lsrd.topology.routing import Routing
from tests.command import LSRD
from tests.needs import eventually, tool

PATIENCE = 90
_ETH_P_ALL = 3


def run(namespace, *words, **how):
    with namespace.entered():
        return subprocess.check_output([tool(words[0]), *words[1:]], text=True, **how)


def ip(namespace, *lines):
    run(namespace, "ip", "-batch", "-", input="\n".join(lines) + "\n")


def path_of(namespace):
    return f"/proc/{os.getpid()}/fd/{namespace.fd}"


class Deployment:
    def __init__(self, folder, undo):
        self.folder, self._undo = folder, undo
        self.machines, self.nodes, self.processes, self._management = [], {}, {}, []
        self.eth0_at_first = {}

    def inside(self, node):
        return self.nodes[node].entered()

    def ip(self, node, *words):
        return json.loads(run(self.nodes[node], "ip", "-json", *words))

    def log(self, node):
        return (self.folder / f"{node}.log").read_text()

    def show(self, node, what):
        with self.inside(node):
            return client.ask("show", what=what)

    def router_of(self, host):
        return self.plan.interfaces[host]["eth1"].segment.attachments[0].node

    def eth0(self, node):
        (link,) = self.ip(node, "-4", "address", "show", "eth0")
        del link["operstate"], link["flags"]  # the kernel may be a second late with the carrier
        routes = self.ip(node, "route", "show", "dev", "eth0")
        return link, routes, run(self.nodes[node], "tc", "qdisc", "show", "dev", "eth0")

    def management_frames(self):
        """Return what the nodes have sent on the management network, less their kernels' IPv6."""
        frames = []
        for tap in self._management:
            with suppress(BlockingIOError):
                while True:
                    frames.append(tap.recv(2000, socket.MSG_DONTWAIT))
        return [frame for frame in frames if frame[12:14] != b"\x86\xdd"]

    def add_machine(self):
        machine = self._namespace()
        ip(machine, "link add clab up type bridge mcast_snooping 0")
        with machine.entered():
            tap = self._undo.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
        tap.bind(("clab", _ETH_P_ALL))
        self._management.append(tap)
        if self.machines:
            ip(machine, f"link add wan type veth peer wan netns {path_of(self.machines[0])}")
            for number, each in enumerate([self.machines[0], machine], 1):
                ip(each, f"address add 192.0.2.{number}/24 dev wan", "link set wan up")
        self.machines.append(machine)

    def add_node(self, machine, node, namespace):
        """Give a container's namespace its management interface."""
        self.nodes[node] = namespace
        number = len(self.nodes) + 1
        ip(
            machine,
            f"link add m{number} up master clab type veth peer eth0 netns {path_of(namespace)}",
        )
        ip(
            namespace,
            "link set lo up",
            "link set eth0 up",
            f"address add 172.20.20.{number}/24 dev eth0",
            "route add default via 172.20.20.1",
        )
        eventually(lambda: self.ip(node, "link", "show", "eth0")[0]["operstate"] == "UP")
        self.eth0_at_first[node] = self.eth0(node)

    def start(self, machine, path, node):
        self.add_node(machine, node, namespace := self._namespace())
        labels = {
            "CLAB_LABEL_CLAB_NODE_NAME": node,
            "CLAB_LABEL_CLAB_TOPO_FILE": f"/on/the/machine/{path.name}",
        }
        with namespace.entered(), (self.folder / f"{node}.log").open("w") as log:
            command = [LSRD, "node", "--dir", self.folder / node]
            process = subprocess.Popen(
                command, cwd=path.parent, env=os.environ | labels, stderr=log
            )
        self.processes[node] = self._undo.enter_context(process)
        self._undo.push(lambda failed, *_: process.terminate() if failed else None)

    def wire(self, machine, link):
        """Create a link's interfaces in the machine, then move, rename and bring them up."""
        if link.get("type") == "vxlan":
            ends = ["{node}:{interface}".format(**link["endpoint"])]
            how = "vxlan id {vni} remote {remote} dstport {dst-port} dev wan".format(**link)
            ip(machine, f"link add clab-0 mtu {link.get('mtu', 1450)} type {how}")
        else:
            ends, mtu = link["endpoints"], link.get("mtu", 9500)
            ip(machine, f"link add clab-0 mtu {mtu} type veth peer clab-1 mtu {mtu}")
        for number, (node, name) in enumerate(end.split(":") for end in ends):
            if "endpoints" in link:
                run(machine, "ethtool", "-K", f"clab-{number}", "tx", "off")
            ip(machine, f"link set clab-{number} netns {path_of(self.nodes[node])}")
            if "/" in name or len(name) > 15:  # Linux cannot take it
                name = name.replace("/", "-")
                naming = f"link property add dev clab-{number} altname {name}"
                ip(self.nodes[node], naming, f"link set clab-{number} name clab-{token_hex(4)}")
            else:
                ip(self.nodes[node], f"link set clab-{number} name {name}")
            ip(self.nodes[node], f"link set {name} up")

    def wait_for_log(self, node, words):
        def is_said():
            assert self.processes[node].poll() is None, self.log(node)
            return words in self.log(node)

        eventually(is_said, PATIENCE)

    def wait_ready(self, path):
        plan = self.plan = Plan(read_topology(path))
        settings = {node: each.settings for node, each in derive_configs(plan, {}).items()}
        readiness = Readiness(plan, Routing(plan), settings)

        def is_ready():
            with suppress(Failure):
                return not any(readiness.not_ready_reasons(self.show))

        for node in self.nodes:
            self.wait_for_log(node, "is set up")
        eventually(is_ready, PATIENCE)

    def _namespace(self):
        return self._undo.enter_context(closing(Namespace.create()))


@contextmanager
def deployed(folder, *paths):
    with ExitStack() as undo:
        lab = Deployment(folder, undo)
        topologies = [read_document(path).data["topology"] for path in paths]
        for path, topology in zip(paths, topologies, strict=True):
            lab.add_machine()
            for node in topology["nodes"]:
                lab.start(lab.machines[-1], path, node)
        lab.wait_for_log(next(iter(lab.nodes)), "waits for")
        for machine, topology in zip(lab.machines, topologies, strict=True):
            for link in topology["links"]:
                lab.wire(machine, link)
        lab.wait_ready(paths[0])
        yield lab
        for process in lab.processes.values():  # side by side
            process.terminate()
    for node, process in lab.processes.items():
        assert process.returncode == 0, lab.log(node)
        assert "Traceback" not in lab.log(node), lab.log(node)
