"""This program builds the image, deploys a shipped lab in containers, and streams across it."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from argparse import ArgumentParser
from contextlib import ExitStack
from pathlib import Path

from lsrd.errors import Failure
from lsrd.lab.configs import derive_configs
from lsrd.lab.frr.configs import frr_configs
from lsrd.lab.readiness import Readiness
from lsrd.topology.model import NodeKind
from lsrd.topology.plan import Plan
from lsrd.topology.read import read_topology
from lsrd.topology.routing import Routing
from tests.command import PROJECT
from tests.lab.container.engines import Docker, Podman

ENGINES = {"docker": Docker, "podman": Podman}
GROUPS = "239.1.1.1", "ff0e::1"
DATAGRAMS, RATE = 200, 50
PATIENCE = 180


class Check:
    def __init__(self, engine, plan, containers):
        self._engine, self._plan, self._containers = engine, plan, containers

    def wait_ready(self):
        plan = self._plan
        settings = {node: each.settings for node, each in derive_configs(plan, {}).items()}
        readiness = Readiness(plan, Routing(plan), settings)
        deadline = time.monotonic() + PATIENCE
        while shortfall := self._shortfall(readiness):
            if time.monotonic() > deadline:
                raise Failure(f"the lab is not ready after {PATIENCE} s: {shortfall}")
            time.sleep(1)
        planes = {self._show(node, "status")["dataplane"] for node in settings}
        print(f"{len(plan.nodes)} containers are ready, on the plane {' and '.join(planes)}")

    def send(self, group):
        """Send a stream from the first host behind an lsrd router to the other such hosts."""
        source, *members = filter(self._is_behind_an_lsr, self._plan.nodes_of(NodeKind.HOST))
        send = "lsrd", "send", group, "--rate", RATE
        self._engine.output("exec", "--detach", self._containers[source], *send)
        for member in members:
            listen = "lsrd", "listen", group, "--count", DATAGRAMS, "--time", PATIENCE, "--json"
            report = json.loads(self._exec(member, *listen))
            counts = ", ".join(f"{key} {report[key]}" for key in ("received", "lost", "duplicates"))
            print(f"{group} from {source} to {member}: {counts}")
            if report["lost"] or report["duplicates"]:
                raise Failure(f"{member} did not get each datagram once")

    def ask_frr(self):
        for node in self._plan.router_ids:
            if daemons := frr_configs(self._plan, node).keys():
                found = self._exec(node, "vtysh", "-c", "show daemons").split()
                print(f"vtysh in {node} finds {', '.join(found)}")
                if not daemons <= set(found):
                    raise Failure(f"{node} should run {', '.join(daemons)}")

    def stop(self):
        self._engine.output("stop", *self._containers.values())
        for node, container in self._containers.items():
            status = self._engine.output("inspect", "--format={{.State.ExitCode}}", container)
            if int(status) or "Traceback" in self.log(node):
                raise Failure(f"{node} did not stop cleanly; its status is {status.strip()}")
        print("every container has stopped with status 0")

    def log(self, node):
        words = self._engine.command("logs", self._containers[node])
        return subprocess.check_output(words, stderr=subprocess.STDOUT, text=True)

    def _shortfall(self, readiness):
        try:
            return next(readiness.not_ready_reasons(self._show), None)
        except Failure as failure:  # a daemon has not started yet
            return str(failure)

    def _is_behind_an_lsr(self, host):
        ends = (
            e for port in self._plan.interfaces[host].values() for e in port.segment.attachments
        )
        return any(self._plan.nodes[end.node].kind is NodeKind.LSR for end in ends)

    def _show(self, node, what):
        return json.loads(self._exec(node, "lsrd", "show", what, "--json"))

    def _exec(self, node, *words):
        return self._engine.output("exec", self._containers[node], *words)


def usual_engine():
    if shutil.which("docker") and shutil.which("containerlab"):
        answer = subprocess.run(["docker", "info"], capture_output=True)
        if answer.returncode == 0:
            return "docker"
    return "podman"


def require_tools(engine):
    if os.geteuid():
        raise Failure("this needs root")
    programs = ["docker", "containerlab"]
    if engine == "podman":
        programs = ["podman", "runc", "debootstrap", "dpkg-scanpackages", "ip", "ethtool"]
    if missing := [each for each in programs if not shutil.which(each)]:
        raise Failure(
            f"there is no {', '.join(missing)}; install Docker and containerlab, or the packages"
            " podman, runc, debootstrap, dpkg-dev, iproute2 and ethtool"
        )


def check(engine, path):
    plan = Plan(read_topology(path))
    engine.build()
    print(engine.run_alone("demo"))
    with engine.deployed(path) as containers:
        lab = Check(engine, plan, containers)
        try:
            lab.wait_ready()
            lab.ask_frr()
            for group in GROUPS:
                lab.send(group)
            lab.stop()
        except Failure:
            for node in containers:
                print(f"== {node}", lab.log(node), sep="\n", file=sys.stderr)
            raise


def main():
    parser = ArgumentParser(prog="scripts/containers", description=__doc__)
    parser.add_argument(
        "lab",
        nargs="?",
        type=Path,
        default=PROJECT / "containerlab/mixed.clab.yml",
        help="a lab in one file (default: containerlab/mixed.clab.yml)",
    )
    parser.add_argument(
        "--engine", choices=ENGINES, help="(default: docker if it runs and containerlab is there)"
    )
    args = parser.parse_args()
    name = args.engine or usual_engine()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        require_tools(name)
        with ExitStack() as undo:
            check(ENGINES[name](undo), args.lab.resolve())
    except (Failure, subprocess.CalledProcessError) as failure:
        sys.exit(f"containers: {failure}")
    print(f"{args.lab.name} passes under {name}")


main()
