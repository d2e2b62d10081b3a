"""Tests LSP ping's Scapy layers, and the encoding and decoding of its messages."""

from contextlib import suppress
from ipaddress import IPv4Address, IPv4Network

from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import IP, UDP

import lsrd_codecs as c
from lsrd.captures.reader import read_capture
from lsrd.core.message import Malformed
from lsrd.oam.ping.messages import ReturnCode
from lsrd.router import wire
from lsrd.router.wire.dissect import dissect
from lsrd_codecs.echo import RETURN_CODES
from tests.frames import frame
from tests.tshark import columns

HEADER = bytes(c.MPLSEcho())


def test_other_routers_messages_encode_to_the_bytes_that_they_came_as(public_data):
    fields = "udp.payload", "mpls_echo.sequence", "mpls_echo.return_code"
    seen = []
    for path in sorted(public_data.glob("captures/lsp*ping*.pcap")):
        with path.open("rb") as file:
            packets = [dissect(each.data, each.link_type) for each in read_capture(file)]
        echoes = [packet for packet in packets if c.MPLSEcho in packet]
        for packet, theirs in zip(echoes, columns(path, *fields, where="mpls-echo"), strict=True):
            echo = packet[c.MPLSEcho]
            anew = eval(echo.command(), vars(c))  # from its fields alone
            assert [bytes(anew).hex(), str(echo.sequence), str(echo.code)] == theirs
            if echo.type == 1:
                request = wire.decode(frame(bytes(packet[IP]), [packet[c.Shim].label]))
                assert request.fecs == (IPv4Network("12.1.1.1/32"),)
                assert (request.stack[0].label, request.port) == (100688, packet[UDP].sport)
            else:
                reply = wire.udp_codec(3503).read(IPv4Address(packet[IP].src), bytes(echo))
                assert wire.udp_codec(3503).write(reply) == echo.original
            seen.append(echo.type)
    assert (seen.count(1), seen.count(2)) == (5, 6)


def test_lengths_leave_out_the_padding_which_fills_itself_in():
    fecs = [c.EchoIPv4FEC(prefix="10.1.0.0/16"), c.EchoP2MPFEC(root="10.0.0.1", opaque=b"\7")]
    data = bytes(c.TargetFECStackTLV(fecs=fecs))

    assert data == bytes.fromhex(
        "0001 001c  0001 0005 0a010000 10 000000  0013 000a 0001 04 0a000001 0001 07 0000"
    )
    assert c.MPLSEcho(HEADER + data).summary() == (
        "MPLS Echo request 1 10.1.0.0/16, P2MP root 10.0.0.1 opaque 07"
    )


def test_the_layers_and_the_router_know_the_same_codes():
    assert set(RETURN_CODES) == set(ReturnCode)


def tlvs_of(values):
    def framed(kind, value, is_padded):
        return (
            kind.to_bytes(2) + len(value).to_bytes(2) + value + bytes(-len(value) % 4 * is_padded)
        )

    kinds = st.sampled_from([1, 2, 3, 4, 5, 7, 9, 10, 11, 12, 14, 16, 19, 20, 0x8001])
    return st.lists(st.builds(framed, kinds, values, st.booleans()), max_size=3).map(b"".join)


SMALL = st.lists(st.sampled_from([0, 1, 2, 4, 32, 255]), max_size=24).map(bytes)


@given(tlvs_of(SMALL | tlvs_of(SMALL)))
def test_any_tlvs_keep_their_bytes_and_crash_nothing(tlvs):
    echo = c.MPLSEcho(HEADER + tlvs)
    assert bytes(echo) == HEADER + tlvs
    assert echo.summary().startswith("MPLS Echo request")

    packet = IP(src="10.0.0.1", dst="127.0.0.1") / UDP(dport=3503) / (HEADER + tlvs)
    assert str(wire.decode(frame(bytes(packet), [16]))).startswith("echo request 1")
    with suppress(Malformed):
        wire.udp_codec(3503).read(IPv4Address("10.0.0.1"), HEADER[:4] + b"\2" + HEADER[5:] + tlvs)
