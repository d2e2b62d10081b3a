"""An eBPF plane between two hosts in the guest. Its frames leave and return by network cards."""

import asyncio
import json
import os
import socket
import subprocess
from contextlib import closing, suppress
from ipaddress import IPv4Address

from lsrd.dataplane.choose import open_plane
from lsrd.forwarding.entry import Branch, Entry, Flow, Label, Port, Role, Space
from lsrd.forwarding.plane import PlaneLimits
from lsrd.lab.namespace import Namespace
from tests.dataplane.conftest import Recorder
from tests.interop.guest import card_mac
from tests.needs import eventually, tool

FLOW = Flow(IPv4Address("10.0.0.1"), IPv4Address("239.1.1.1"))
LABEL = Label(Space.MULTICAST, 16)
PORT = 9999
_UDP_SEGMENT = 103


def ip(namespace, *commands):
    with namespace.entered():
        run = [tool("ip"), "-json", "-batch", "-"]
        return subprocess.check_output(run, input="\n".join(commands), text=True)


def path_of(namespace):
    return f"/proc/{os.getpid()}/fd/{namespace.fd}"


class CardRouter:
    """It is both ends of an LSP. The source is behind a veth, so its checksums are undone."""

    def __init__(self, undo):
        self._router, self._source, self._host = (
            undo.enter_context(closing(Namespace.create())) for _ in range(3)
        )
        self._loop = undo.enter_context(closing(asyncio.new_event_loop()))
        ip(
            self._router,
            f"link add in up type veth peer eth netns {path_of(self._source)}",
            f"link add out up type veth peer eth netns {path_of(self._host)}",
            "link add core0 up type veth peer core1",
            "link set core1 up",
        )
        ip(
            self._source,
            "link set eth up",
            "addr add 10.0.0.1/24 dev eth",
            "route add default dev eth",
        )
        ip(self._host, "link set eth up")
        heard = Recorder()
        self._plane = heard.plane = self._run(open_plane("ebpf", heard, PlaneLimits(64, 64)))[0]
        undo.callback(lambda: self._run(self._plane.close()))
        self._attach(Role.EDGE, "in", "out")
        self._attach(Role.CORE, "core0", "core1")

    def take_cards(self, model):
        """Move the two cards of a model into the router, and return their names."""
        with closing(Namespace.current()) as guest:
            names = {each["address"]: each["ifname"] for each in json.loads(ip(guest, "link show"))}
            cards = [names[card_mac(model, number)] for number in (0, 1)]
            ip(guest, *(f"link set {card} netns {path_of(self._router)}" for card in cards))
        ip(self._router, *(f"link set {card} up" for card in cards))
        return cards

    def offloads(self, card):
        with self._router.entered():
            return subprocess.check_output([tool("ethtool"), "-k", card], text=True)

    def delivered_across_the_core(self, card, far_card):
        self._attach(Role.CORE, card, far_card)
        delivered = self._delivered(card, "out", "eth")
        for each in card, far_card:
            self._run(self._plane.detach(each))
        return delivered

    def delivered_onto_an_edge(self, card, far_card):
        """The core link is a veth, so the checksums are still undone when the labels are popped."""
        ip(self._router, f"link set {far_card} netns {path_of(self._host)}")
        ip(self._host, f"link set {far_card} up")
        self._attach(Role.EDGE, card)
        return self._delivered("core0", card, far_card)

    def _run(self, job):
        with self._router.entered():
            return self._loop.run_until_complete(job)

    def _attach(self, role, *names):
        for name in names:
            link = self._link_up(self._router, name)
            mac = bytes.fromhex(link["address"].replace(":", ""))
            self._run(self._plane.attach(Port(name, link["ifindex"], role, mac, link["mtu"])))

    def _link_up(self, namespace, name):
        def if_up():
            (link,) = json.loads(ip(namespace, f"link show {name}"))
            return link["operstate"] in ("UP", "UNKNOWN") and link

        return eventually(if_up, 30)

    def _delivered(self, core, edge, hosts_interface):
        """How many of 40 datagrams arrive. Half of them are sent as one batch."""
        self._plane.set_table_lease(3600)
        self._plane.install(Entry(FLOW, None, (Branch(core, None, (6, LABEL.value)),)))
        self._plane.install(Entry(LABEL, None, (Branch(edge),)))
        index = self._link_up(self._host, hosts_interface)["ifindex"]
        with self._source.entered():
            sender = socket.socket(type=socket.SOCK_DGRAM)
        with self._host.entered():
            member = socket.socket(type=socket.SOCK_DGRAM)
        with sender, member:
            member.bind(("", PORT))
            request = FLOW.group.packed + bytes(4) + index.to_bytes(4, "little")
            member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
            member.settimeout(5)
            sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 64)
            sender.connect((str(FLOW.group), PORT))
            data = bytes(range(200))
            for _ in range(20):
                sender.send(data)
            sender.setsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT, len(data))
            sender.send(20 * data)
            delivered = 0
            with suppress(TimeoutError):
                while delivered < 40:
                    delivered += member.recv(1500) == data
        return delivered
