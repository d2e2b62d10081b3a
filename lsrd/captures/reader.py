"""Reads pcap and pcapng files, plain or gzipped, one packet at a time.

The formats are those of draft-ietf-opsawg-pcap and draft-ietf-opsawg-pcapng. Scapy's readers are
not used, because they cannot say what is wrong with a damaged file. They end at a cut as if the
file were complete, return a cut packet as if it were whole, and give one error for every kind of
bad header. They also keep interfaces from one pcapng section to the next, and cannot read gzip from
a pipe.
"""

import gzip
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple, cast

MAX_PACKET = 2**18
"""The largest packet in bytes, as in libpcap and Wireshark."""
MAX_BLOCK = 2**24
MAX_INTERFACES = 2**16
_MAX_NAME = 1024

_GZIP = b"\x1f\x8b"
_SECTION = b"\n\r\r\n"
_BYTE_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_PCAP = {  # by magic number: the byte order, and the ticks in a second
    struct.pack(f"{order}I", magic): (order, ticks)
    for magic, ticks in ((0xA1B2C3D4, 10**6), (0xA1B23C4D, 10**9))
    for order in "<>"
}
_INTERFACE, _OBSOLETE_PACKET, _SIMPLE_PACKET, _ENHANCED_PACKET = 1, 2, 3, 6
_PACKET_HEADERS = {_OBSOLETE_PACKET: "H2x4I", _ENHANCED_PACKET: "5I"}
_IF_NAME, _IF_TSRESOL, _IF_TSOFFSET = 2, 9, 14


class BadCapture(Exception):
    """The file is damaged, as the text explains. All packets before the damage were yielded."""


class CapturedPacket(NamedTuple):
    """One packet of a capture. The time and the interface are None if the file has none."""

    time: float | None
    interface: str | None
    link_type: int
    length: int
    """The packet's length on the wire. `data` may be shorter."""
    data: bytes


class _Interface(NamedTuple):
    name: str | None
    link_type: int
    snap_length: int
    ticks: int
    epoch: int


def read_capture(file: BinaryIO) -> Iterator[CapturedPacket]:
    """Yield a capture's packets, or raise `BadCapture`. It never seeks, so it can read a pipe."""
    try:
        magic = file.read(4)
        if magic.startswith(_GZIP):
            file = cast(BinaryIO, gzip.open(cast(BinaryIO, _Rewound(magic, file))))  # noqa: SIM115
            magic = file.read(4)
        if magic == _SECTION:
            yield from _pcapng(file)
        elif magic in _PCAP:
            yield from _pcap(file, *_PCAP[magic])
        else:
            raise BadCapture("it is not a pcap or pcapng file" if magic else "it is empty")
    except EOFError:
        raise BadCapture("the file is cut short") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise BadCapture(f"its compression is damaged: {error}") from None
    except struct.error:
        raise BadCapture("a block is too short for what it holds") from None


class _Rewound:
    """A stream with its first bytes put back."""

    def __init__(self, start: bytes, rest: BinaryIO) -> None:
        self._start, self._rest = start, rest

    def read(self, size: int) -> bytes:
        given, self._start = self._start[:size], self._start[size:]
        return given + self._rest.read(size - len(given))


def _pcap(file: BinaryIO, order: str, ticks: int) -> Iterator[CapturedPacket]:
    version, link = struct.unpack(f"{order}H14xI", _read_exactly(file, 20))
    if version != 2:
        raise BadCapture(f"it is pcap version {version}, and only 2 is known")
    while start := file.read(1):
        seconds, part, size, length = struct.unpack(f"{order}4I", start + _read_exactly(file, 15))
        data = _read_exactly(file, _packet_size(size))
        yield CapturedPacket((seconds * ticks + part) / ticks, None, link & 0xFFFF, length, data)


def _pcapng(file: BinaryIO) -> Iterator[CapturedPacket]:
    interfaces: list[_Interface] = []
    for order, kind, body in _blocks(file):
        if kind == int.from_bytes(_SECTION):
            if (version := struct.unpack_from(f"{order}4xH", body)[0]) != 1:
                raise BadCapture(f"it is pcapng version {version}, and only 1 is known")
            interfaces = []
        elif kind == _INTERFACE:
            if len(interfaces) == MAX_INTERFACES:
                raise BadCapture(f"it has more than {MAX_INTERFACES} interfaces")
            interfaces.append(_interface(order, body))
        elif kind == _SIMPLE_PACKET:
            (length,), port = struct.unpack_from(f"{order}I", body), _interface_at(interfaces, 0)
            data = _packet(body, 4, min(length, port.snap_length or length))
            yield CapturedPacket(None, port.name, port.link_type, length, data)
        elif header := _PACKET_HEADERS.get(kind):
            number, high, low, size, length = struct.unpack_from(order + header, body)
            port = _interface_at(interfaces, number)
            time = port.epoch + (high << 32 | low) / port.ticks
            yield CapturedPacket(time, port.name, port.link_type, length, _packet(body, 20, size))


def _blocks(file: BinaryIO) -> Iterator[tuple[str, int, bytes]]:
    """Yield each pcapng block's byte order, type and body. The first type is already read."""
    start, order = _SECTION, ""
    while start:
        head = start + _read_exactly(file, 12 - len(start))  # no block is shorter
        if head.startswith(_SECTION) and not (order := _BYTE_ORDERS.get(head[8:], "")):
            raise BadCapture("a section's header is damaged")
        kind, length = struct.unpack_from(f"{order}II", head)
        if length % 4 or not len(head) <= length <= MAX_BLOCK:
            raise BadCapture(f"a block claims {length} bytes; the file is damaged")
        block = head + _read_exactly(file, length - len(head))
        if block[-4:] != block[4:8]:
            raise BadCapture("a block's two lengths differ; the file is damaged")
        yield order, kind, block[8:-4]
        start = file.read(1)


def _interface(order: str, body: bytes) -> _Interface:
    """Parse an Interface Description Block."""
    link_type, snap_length = struct.unpack_from(f"{order}H2xI", body)
    options, at = dict[int, Any](), 8
    while at < len(body):
        code, length = struct.unpack_from(f"{order}HH", body, at)
        if not code:
            break
        (options[code],) = struct.unpack_from(f"{length}s", body, at + 4)
        at += 4 + length + -length % 4
    name = options.get(_IF_NAME, b"")[:_MAX_NAME].partition(b"\0")[0].decode(errors="replace")
    (resolution,) = struct.unpack("B", options.get(_IF_TSRESOL, b"\6"))
    (epoch,) = struct.unpack(f"{order}q", options.get(_IF_TSOFFSET, bytes(8)))
    ticks = (2 if resolution & 0x80 else 10) ** (resolution & 0x7F)
    return _Interface(name or None, link_type, snap_length, ticks, epoch)


def _interface_at(interfaces: list[_Interface], number: int) -> _Interface:
    if number >= len(interfaces):
        raise BadCapture(f"a packet is of interface {number}, which the file does not describe")
    return interfaces[number]


def _packet(body: bytes, start: int, size: int) -> bytes:
    return bytes(struct.unpack_from(f"{_packet_size(size)}s", body, start)[0])


def _packet_size(size: int) -> int:
    if size > MAX_PACKET:
        raise BadCapture(f"a packet claims {size} bytes, and the most is {MAX_PACKET}")
    return size


def _read_exactly(file: BinaryIO, size: int) -> bytes:
    if len(data := file.read(size)) < size:
        raise EOFError
    return data
