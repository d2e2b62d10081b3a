"""Each push, swap and pop, and each message, as the PIM-over-MPLS paper's simulator lists them."""

from collections import OrderedDict
from collections.abc import Callable
from ipaddress import ip_address
from typing import Any

from lsrd.forwarding import mpls
from lsrd.sim.links import ControlFrame, Payload, VirtualPort
from lsrd.sim.meter import datagram_in

TraceLine = dict[str, Any]

_Identity = tuple[bytes, bytes, bytes]

_MAX_UNDER_WAY = 1 << 16


class LinkTracer:
    """It watches the links, and so tells what the routers did, and not what they meant to."""

    def __init__(self, write: Callable[[TraceLine], object]) -> None:
        self._write = write
        self._zero: float | None = None
        self._before_zero: list[TraceLine] = []
        self._arrivals: OrderedDict[tuple[str, _Identity], list[int]] = OrderedDict()

    def begin(self, now: float) -> None:
        """Time 0 is now. What the routers said as they booted has negative times."""
        self._zero = now
        for line in self._before_zero:
            self._emit(line)
        self._before_zero.clear()

    def see(self, port: VirtualPort, payload: Payload) -> None:
        attachment = port.attachment
        where = {"time": port.now, "node": attachment.node, "interface": attachment.name}
        if isinstance(payload, ControlFrame):
            if payload.source == attachment.mac and not payload.is_continuation:
                for kind, text in payload.message.parts():
                    what = {"protocol": payload.message.protocol, "kind": kind, "message": text}
                    self._emit(where | {"event": "message"} | what)
            return
        ip = (mpls.is_labelled(payload) and mpls.end_of_stack(payload)) or mpls.ETHERNET
        labels = [mpls.label_at(payload, at) for at in range(mpls.ETHERNET, ip, 4)]
        packet = source, destination, _ = _identity(payload[ip:])
        before = self._arrivals.get((attachment.node, packet), [])
        self._arrivals[port.peer.attachment.node, packet] = labels
        if len(self._arrivals) > _MAX_UNDER_WAY:
            self._arrivals.popitem(last=False)
        if payload[6:12] == attachment.mac and (before or labels):
            change = len(labels) - len(before)
            sequence = datagram_in(payload)[1]
            about: TraceLine = {
                "event": "push" if change > 0 else "pop" if change < 0 else "swap",
                "source": str(ip_address(source)),
                "destination": str(ip_address(destination)),
                "sequence": sequence if sequence >= 0 else None,
            }
            self._emit(where | about | {"in_labels": before, "out_labels": labels})

    def _emit(self, line: TraceLine) -> None:
        if self._zero is None:
            self._before_zero.append(line)
        else:
            self._write(line | {"time": round(line["time"] - self._zero, 9)})


def _identity(packet: bytes) -> _Identity:
    """Its source, its destination, and what tells it from others. IPv6 numbers no packets."""
    if packet[0] >> 4 == 6:
        return packet[8:24], packet[24:40], packet[40:64]
    return packet[12:16], packet[16:20], packet[4:6]


def format_line(line: TraceLine) -> str:
    start = f"{line['time']:10.6f} {line['node']}:{line['interface']}"
    if line["event"] == "message":
        return f"{start} {line['protocol']}: {line['message']}"
    number = "" if line["sequence"] is None else f" #{line['sequence']}"
    before, after = (" ".join(map(str, line[key])) or "-" for key in ("in_labels", "out_labels"))
    packet = f"{line['source']} > {line['destination']}{number}"
    return f"{start} {line['event']}: {packet}, labels {before} to {after}"
