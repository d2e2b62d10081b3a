"""Builds the IP, TCP and UDP headers that a kernel would put on a simulated router's messages.

TCP frames are needed only for captures. Scapy is slow to load, so the simulator imports this module
only when it first needs it.
"""

from ipaddress import IPv4Address

from scapy.layers.inet import IP, TCP, UDP, IPOption_Router_Alert
from scapy.layers.l2 import Ether

from lsrd.core.host import UdpDestination
from lsrd.core.message import Message
from lsrd.forwarding.entry import Mac
from lsrd.router import wire
from lsrd.sim.links import TCP_MSS, TcpSegment


def frames_of(segment: TcpSegment, source: Mac, destination: Mac) -> tuple[list[bytes], int]:
    """Return the Ethernet frames of a TCP segment, and how many bytes of the stream they hold."""
    data = wire.stream_codec(min(segment.local_port, segment.remote_port)).write(segment.message)
    headers = Ether(src=source.hex(":"), dst=destination.hex(":"))
    headers /= IP(src=str(segment.local), dst=str(segment.remote), tos=0xC0, flags="DF")
    headers /= TCP(sport=segment.local_port, dport=segment.remote_port, flags="PA", window=65535)
    frames = []
    for at in range(0, len(data), TCP_MSS):
        headers[TCP].seq, headers[TCP].ack = 1 + segment.sent + at, 1 + segment.received
        frames.append(bytes(headers / data[at : at + TCP_MSS]))
    return frames, len(data)


def packet_of(message: Message, source: IPv4Address, port: int, envelope: UdpDestination) -> bytes:
    """Return the IP packet that carries a message over UDP."""
    ip = IP(src=str(source), dst=str(envelope.address), tos=envelope.tos, ttl=255)
    ip.options = [IPOption_Router_Alert()] * envelope.router_alert
    data = wire.udp_codec(port).write(message)
    return bytes(ip / UDP(sport=port, dport=envelope.port) / data)
