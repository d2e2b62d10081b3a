"""Runs one live data plane on veths in its own namespace, beside a reference Python forwarder."""

import asyncio
import socket
import time
from collections import Counter
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import pytest
from pyroute2 import IPRoute

from lsrd.dataplane.choose import open_plane
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import LOCAL, Port, Role
from lsrd.forwarding.forwarder import Forwarder
from lsrd.forwarding.local import as_sent_by
from lsrd.forwarding.plane import PlaneLimits
from lsrd.lab.namespace import Namespace
from lsrd.sim.clock import VirtualClock
from tests.needs import eventually

MTUS = {"core0": 1512, "core1": 1512, "core2": 1000, "edge0": 1500, "edge1": 1500}


class Recorder:
    """Records a plane's reports and control frames. Packets with no entry wait only if `holds`."""

    def __init__(self):
        self.plane, self.holds = None, False
        self.reports, self.frames, self.expired = [], [], []

    def on_report(self, report):
        self.reports.append(report)
        if report.reason is Drop.NO_ENTRY and not self.holds:
            self.plane.discard(report.id, Drop.NO_ENTRY)

    def has_address(self, packed):
        return False

    def on_ttl_expired(self, interface, frame):
        self.expired.append((interface, frame))

    def on_frame(self, interface, frame):
        self.frames.append((interface, frame))


class Rig:
    """A live plane and the reference forwarder, which are given the same tables and frames."""

    def __init__(self, undo, kind, limits):
        self.namespace = undo.enter_context(closing(Namespace.create()))
        self._loop = undo.enter_context(closing(asyncio.new_event_loop()))
        self.ports, self.wires = {}, {}
        with self.namespace.entered(), IPRoute(groups=0) as netlink:
            Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
            for number, (name, mtu) in enumerate(MTUS.items(), 1):
                mac, far = bytes([2, 0, 0, 0, 0, number]), f"{name}-far"
                peer = {"ifname": far, "mtu": 9000}
                netlink.link(
                    "add", kind="veth", ifname=name, address=mac.hex(":"), mtu=9000, peer=peer
                )
                for each in name, far:
                    netlink.link("set", index=socket.if_nametoindex(each), state="up")
                self.ports[name] = Port(name, socket.if_nametoindex(name), Role(name[:4]), mac, mtu)
                wire = self.wires[name] = undo.enter_context(socket.socket(socket.AF_PACKET, 3))
                wire.setsockopt(socket.SOL_SOCKET, 33, 1 << 24)
                wire.setblocking(False)
                wire.bind((far, 3))
            # The kernel starts a link's queue some time after its carrier, and until then drops
            # what is sent without an error. A daemon waits for the same state.
            ends = [socket.if_nametoindex(name + end) for name in MTUS for end in ("", "-far")]
            eventually(
                lambda: all(each.get("IFLA_OPERSTATE") == "UP" for each in netlink.get_links(*ends))
            )
        self.heard, self._reference_heard = Recorder(), Recorder()
        self.plane = self.heard.plane = self.run(open_plane(kind, self.heard, limits))[0]
        undo.callback(lambda: self.run(self.plane.close()))
        self._expected, self._seen, self._trees = [], [], []
        self.reference = self._reference_heard.plane = Forwarder(
            VirtualClock(),
            self._reference_heard,
            lambda *sent: self._expected.append(sent[:2]),
            limits,
        )
        for port in self.ports.values():
            self.run(self.plane.attach(port))
            self.reference.set_port(port)

    def run(self, job):
        with self.namespace.entered():
            return self._loop.run_until_complete(job)

    def both(self, method, *arguments):
        for each in self.plane, self.reference:
            getattr(each, method)(*arguments)

    def set_table(self, entries):
        for tree in self._trees:
            self.both("remove", tree)
        self._trees = [entry.id for entry in entries]
        for entry in entries:
            self.both("install", entry)

    def feed(self, interface, frame, is_sent=False):
        """Give both a frame, wait until their results agree, and return the copies that left.

        With `is_sent`, a program on the router sends the frame by that interface.
        """
        if is_sent:
            self._expected.append((interface, frame))
            self.reference.receive(LOCAL, as_sent_by(self.ports[interface].index, frame))
            with self.namespace.entered(), socket.socket(socket.AF_PACKET, 3) as program:
                program.sendto(frame, (interface, int.from_bytes(frame[12:14])))
        else:
            self.reference.receive(interface, frame)
            self.wires[interface].send(frame)
        deadline = time.monotonic() + 10
        while True:
            actual = self._outcome(self.plane, self.collect(), self.heard)
            expected = self._outcome(self.reference, self._expected, self._reference_heard)
            if actual == expected or time.monotonic() > deadline:
                break
        seen, self._seen, self._expected = self._seen, [], []
        self.heard.frames, self._reference_heard.frames = [], []
        assert actual == expected
        return seen

    def program(self, interface):
        """Return a UDP socket of the router's that sends to a group by an interface."""
        with self.namespace.entered():
            program = socket.socket(type=socket.SOCK_DGRAM)
        index = self.ports[interface].index.to_bytes(4, "little")
        program.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, bytes(8) + index)
        return program

    def get_tapped(self, interface):
        """Send one datagram by an interface. A packet socket's frames are seen only after that."""
        with self.program(interface) as program:
            program.sendto(b"first", ("239.255.0.1", 9))
            eventually(lambda: any(copy.endswith(b"first") for _, copy in self.collect()))
        self._seen = []

    def collect(self):
        self.run(asyncio.sleep(0))
        for name, wire in self.wires.items():
            with suppress(BlockingIOError):
                while True:
                    self._seen.append((name, wire.recv(9100)))
        return self._seen

    def _outcome(self, plane, copies, heard):
        return {
            "copies": sorted(copies),
            "control frames": list(heard.frames),
            "counters": {tree: plane.counters(tree) for tree in self._trees},
            "drops": +Counter(plane.drops()),
        }


@pytest.fixture
def make_rig():
    with ExitStack() as undo:
        yield lambda kind, **limits: Rig(undo, kind, PlaneLimits(**limits))


@pytest.fixture(scope="module", params=["ebpf", "raw"])
def rig(request):
    with ExitStack() as undo:
        yield Rig(undo, request.param, PlaneLimits())
