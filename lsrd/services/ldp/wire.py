"""Registers LDP's codecs: the Hello over UDP, and session PDUs over TCP.

Hellos (RFC 5036, sections 2.4.1 and 3.5.2) are encoded here with Scapy. All other encoding and
decoding is in `writer.py` and `reader.py`.
"""

from ipaddress import IPv4Address

from scapy.layers.inet import IP, UDP
from scapy.packet import Packet

from lsrd.core.codec import IpCodec, Ipv4Packet, StreamCodec, read_router, read_udp
from lsrd.core.message import Malformed
from lsrd.forwarding import ipv4
from lsrd.services.ldp.messages import PORT, LdpHello, Pdu
from lsrd.services.ldp.reader import DecodeError, PduReader, read_hello
from lsrd.services.ldp.writer import write
from lsrd_codecs import (
    LDP,
    ConfigurationSequenceTLV,
    HelloParametersTLV,
    IPv4TransportTLV,
    LDPHello,
)

ALL_ROUTERS = IPv4Address("224.0.0.2")


def _write_hello(hello: LdpHello) -> Packet:
    parameters = HelloParametersTLV(hold_time=hello.hold_time, targeted=int(hello.targeted))
    tlvs: list[Packet] = [parameters]
    if hello.transport is not None:
        tlvs.append(IPv4TransportTLV(address=str(hello.transport)))
    if hello.configuration is not None:
        tlvs.append(ConfigurationSequenceTLV(sequence=hello.configuration))
    router, space = hello.sender
    ip = IP(src=str(hello.address), dst=str(ALL_ROUTERS), tos=0xC0, id=0, flags="DF", ttl=1)
    return ip / UDP() / LDP(lsr_id=str(router), label_space=space, messages=[LDPHello(tlvs=tlvs)])


def _read_hello(datagram: Ipv4Packet) -> LdpHello | None:
    source = datagram.source
    udp = read_udp(datagram, PORT) if datagram.destination == ALL_ROUTERS else None
    if udp is None:
        return None
    try:
        hello = read_hello(read_router(source), udp[1])
    except DecodeError as fault:
        raise Malformed(f"LDP Hello: {fault.status}") from None
    read_router(hello.sender.router)
    read_router(hello.transport or source)
    return hello


CODECS = (
    IpCodec(ipv4.UDP, (LdpHello,), _write_hello, _read_hello),
    StreamCodec(PORT, Pdu, write, PduReader),
)
