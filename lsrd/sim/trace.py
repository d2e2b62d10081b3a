"""Produces the lines of `lsrd sim --trace`: each push, swap and pop, and each control message.

The PIM-over-MPLS paper's simulator lists the same events. A line is written when a frame is put
on a link. The forwarder that made the frame says which labels the packet had when it came in. The
routers' `stream` events have lines too, since a silent stream puts nothing on a link.
"""

from collections import OrderedDict
from collections.abc import Callable
from ipaddress import ip_address
from typing import Any

from lsrd.forwarding import bier, mpls
from lsrd.sim.links import ControlFrame, Payload, VirtualPort
from lsrd.sim.meter import datagram_in
from lsrd.sim.network import LogRecord

TraceLine = dict[str, Any]

_Identity = tuple[bytes, bytes, bytes]

_MAX_COPIES = 1 << 16


class LinkTracer:
    """Watches the links, and so lists what the routers did send, and not what they meant to."""

    def __init__(self, write: Callable[[TraceLine], object]) -> None:
        self._write = write
        self._zero: float | None = None
        self._before_zero: list[TraceLine] = []
        self._received: OrderedDict[tuple[str, _Identity, bytes], list[int]] = OrderedDict()
        """The incoming labels of recent copies, by router, packet and outgoing label stack."""

    def begin(self, now: float) -> None:
        """Make `now` time 0, and write the lines from the routers' boot with negative times."""
        self._zero = now
        for line in self._before_zero:
            self._emit(line)
        self._before_zero.clear()

    def on_copy(self, router: str, received: bytes, out_labels: bytes) -> None:
        """Remember the labels with which a packet came in, until its copy is put on a link."""
        labels, _, ip = layers_of(received)
        if labels:  # or else it would hide the pop of a BIER header, which comes just before
            self._received[router, _identity(received[ip:]), out_labels] = list(labels)
        if len(self._received) > _MAX_COPIES:
            self._received.popitem(last=False)

    def on_log(self, record: LogRecord) -> None:
        """Write a line if a router reports that a stream has stopped or resumed."""
        if record.event.topic == "stream":
            fields = record.event.as_json()
            where = {"time": record.time, "node": record.router, "interface": None}
            about = {name: fields[name] for name in (*record.event.about, "text")}
            self._emit(where | {"event": "stream"} | about)

    def see(self, port: VirtualPort, payload: Payload) -> None:
        """Write the lines for a frame that is put on a link. A LAN's repeats of it get none."""
        attachment = port.attachment
        where = {"time": port.now, "node": attachment.node, "interface": attachment.name}
        if isinstance(payload, ControlFrame):
            if payload.source == attachment.mac and not payload.is_continuation:
                for kind, text in payload.message.parts():
                    what = {"protocol": payload.message.protocol, "kind": kind, "message": text}
                    self._emit(where | {"event": "message"} | what)
            return
        labels, number, ip = layers_of(payload)
        packet = source, destination, _ = _identity(payload[ip:])
        ends = ip, mpls.ETHERNET + 4 * len(labels)  # a mode's own header is not in the key
        keys = ((attachment.node, packet, payload[mpls.ETHERNET : end]) for end in ends)
        before: list[int] = next(filter(None, map(self._received.get, keys)), [])
        if payload[6:12] == attachment.mac and (before or labels):
            change = len(labels) - len(before)
            sequence = datagram_in(payload)[1]
            about: TraceLine = {
                "event": "push" if change > 0 else "pop" if change < 0 else "swap",
                "source": str(ip_address(source)),
                "destination": str(ip_address(destination)),
                "sequence": sequence if sequence >= 0 else None,
            }
            if number is not None:
                about["control_word"] = number
            if labels and (header := bier.parse(payload, mpls.start_of_payload(payload))):
                about["bits"] = bier.positions(header.bits)
            self._emit(where | about | {"in_labels": before, "out_labels": list(labels)})

    def _emit(self, line: TraceLine) -> None:
        if self._zero is None:
            self._before_zero.append(line)
        else:
            self._write(line | {"time": round(line["time"] - self._zero, 9)})


def layers_of(frame: bytes) -> tuple[tuple[int, ...], int | None, int]:
    """Return a frame's labels, the number in any control word, and the offset of its IP packet."""
    labels, end = mpls.parse(frame)
    ip = mpls.start_of_ip(frame, end) if labels else end
    is_numbered = ip == end + mpls.CONTROL_WORD and mpls.has_control_word(frame, end)
    return labels, int.from_bytes(frame[end:ip]) if is_numbered else None, ip


def _identity(packet: bytes) -> _Identity:
    """Return a packet's source, destination and id. IPv6 has no id, so its first data serves."""
    if packet[0] >> 4 == 6:
        return packet[8:24], packet[24:40], packet[40:64]
    return packet[12:16], packet[16:20], packet[4:6]


def format_line(line: TraceLine) -> str:
    """Return a line of the trace as text."""
    if line["event"] == "stream":
        return f"{line['time']:10.6f} {line['node']} stream: {line['text']}"
    start = f"{line['time']:10.6f} {line['node']}:{line['interface']}"
    if line["event"] == "message":
        return f"{start} {line['protocol']}: {line['message']}"
    number = "" if line["sequence"] is None else f" #{line['sequence']}"
    before, after = (" ".join(map(str, line[key])) or "-" for key in ("in_labels", "out_labels"))
    packet = f"{line['source']} > {line['destination']}{number}"
    word = f", control word {line['control_word']}" if "control_word" in line else ""
    word += f", bits {' '.join(map(str, line['bits']))}" if "bits" in line else ""
    return f"{start} {line['event']}: {packet}, labels {before} to {after}{word}"
