"""A PIM router that a test plays, one Scapy packet at a time, in virtual time or in a lab."""

import socket
from contextlib import suppress
from copy import copy
from ipaddress import ip_address

from scapy.contrib.pim import (
    PIMv2Hdr,
    PIMv2HelloDRPriority,
    PIMv2HelloGenerationID,
    PIMv2HelloHoldtime,
)
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

import lsrd_codecs as layers
from lsrd.core.scopes import link_local_of
from lsrd.forwarding.mpls import plain_frame
from lsrd.router import wire
from tests.stories import Virtual

ALL_PIM_ROUTERS = {4: "224.0.0.13", 6: "ff02::d"}


def ip(source, destination, **fields):
    kind = IPv6 if ":" in str(source) else IP
    return kind(src=str(source), dst=str(destination), **fields)


def encoded(layer, name, address, **fields):
    """A Scapy layer with one address of either family."""
    address = ip_address(address)
    fields["family"] = 1 if address.version == 4 else 2
    if any(each.name == "mask_len" for each in layer.fields_desc):
        fields["mask_len"] = address.max_prefixlen
    return layer(**{name: str(address)}, **fields)


def source_tree(source):
    return encoded(layers.PIMSource, "source", source)


def shared_tree(rp):
    return encoded(layers.PIMSource, "source", rp, wildcard=1, rpt=1)


def off_shared_tree(source):
    return encoded(layers.PIMSource, "source", source, rpt=1)


def numbered(source, group, number, size=20):
    return ip(source, group) / UDP(sport=1, dport=9999) / number.to_bytes(size)


class Scripted:
    """Takes a node's place on its first link, and speaks to the lsrd router `router` there."""

    def __init__(self, net, node, router, version=4, interface=None):
        ports = net.plan.interfaces[node]
        self.net, self.version = net, version
        self.attachment = ports[interface] if interface else next(iter(ports.values()))
        self.router = next(a for a in self.attachment.segment.attachments if a.node == router)
        self.address, self.upstream = (
            each.address if version == 4 else _link_local(each)
            for each in (self.attachment, self.router)
        )
        self._frames = []
        if isinstance(net, Virtual):
            displaced = net.ports[node][self.attachment.name]
            self._port = displaced.peer.peer = copy(displaced)
            self._socket, displaced.is_silent = None, True
            self._port.receive = self._receive
        else:
            with net.lab.inside(node):
                self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
            self._socket.bind((self.attachment.name, 3))  # ETH_P_ALL
            self._socket.setblocking(False)

    def close(self):
        self._socket.close()

    def send(self, packet):
        data = bytes(packet)
        frame = plain_frame(data, self.attachment.mac)
        if not ip_address(packet.dst).is_multicast:
            frame = self.router.mac + frame[6:]
        (self._socket or self._port).send(frame)

    def send_pim(self, body):
        self.send(ip(self.address, ALL_PIM_ROUTERS[self.version]) / PIMv2Hdr() / body)

    def hello(self, priority=0, hold_time=0xFFFF, generation=1, secondary=None):
        options = [
            PIMv2HelloHoldtime(holdtime=hold_time),
            PIMv2HelloGenerationID(generation_id=generation),
            *([] if priority is None else [PIMv2HelloDRPriority(dr_priority=priority)]),
        ]
        if secondary:
            options.append(layers.PIMHelloOption(type=24, value=b"\1\0" + secondary.packed))
        self.send_pim(layers.PIMHello(option=options))
        return self

    def join_prune(self, group, joins=(), prunes=(), hold_time=210, to=None):
        sets = [encoded(layers.PIMGroupSet, "group", group, joins=[*joins], prunes=[*prunes])]
        upstream = to or self.upstream
        self.send_pim(
            encoded(layers.PIMJoinPrune, "upstream", upstream, groups=sets, holdtime=hold_time)
        )

    def claim(self, source, group, preference, metric=0, rpt=0):
        fields = {"preference": preference, "metric": metric, "rpt": rpt}
        listed = encoded(layers.PIMGroup, "group", group)
        self.send_pim(encoded(layers.PIMAssert, "source", source, group=listed, **fields))

    def cancel(self, source, group):
        self.claim(source, group, 0x7FFFFFFF, 0xFFFFFFFF, rpt=1)

    def register_of(self, dr, rp, packet, null=0):
        return ip(dr, rp) / PIMv2Hdr() / layers.PIMRegister(null=null) / packet

    def take_frames(self):
        """Return the frames that lsrd has sent since the last call."""
        with suppress(BlockingIOError):
            while self._socket:
                self._frames.append(self._socket.recv(9999))
        frames, self._frames = self._frames, []
        return [frame for frame in frames if frame[6:12] == self.router.mac]

    def take(self, layer):
        """Of those frames, return the ones that have a Scapy layer."""
        return [packet for packet in map(Ether, self.take_frames()) if layer in packet]

    def gets_data(self, seconds=0.3):
        """Tell whether lsrd sends a datagram onto the link, once recent messages have arrived."""
        self.net.run(0.1)
        self.take_frames()
        self.net.run(seconds)
        return bool(self.take(UDP))

    def _receive(self, port, payload):
        is_data = isinstance(payload, bytes)
        self._frames.append(payload if is_data else wire.encode(*payload[:3]))


def _link_local(attachment):
    own = (each.ip for each in attachment.ipv6 if each.is_link_local)
    return next(own, None) or link_local_of(attachment.mac)
