"""Writes Ethernet frames to a pcapng file (draft-ietf-opsawg-pcapng), with named interfaces."""

import struct
from collections.abc import Iterable
from typing import BinaryIO

_SECTION_HEADER, _INTERFACE_DESCRIPTION, _ENHANCED_PACKET = 0x0A0D0D0A, 1, 6
_IF_NAME, _SHB_USERAPPL, _IF_TSRESOL = 2, 4, 9
_BYTE_ORDER_MAGIC = 0x1A2B3C4D
_UNKNOWN_LENGTH = -1
_ETHERNET = 1
_NO_SNAP_LENGTH = 0
_NANOSECONDS = 9
_END_OF_OPTIONS = bytes(4)
_MAX_NAME = 1024


class PcapngWriter:
    """Writes one capture. It never seeks, so the file may be a pipe.

    The same calls give the same bytes on any machine. An interface that is not among `interfaces`
    is declared before its first frame.
    """

    def __init__(self, file: BinaryIO, interfaces: Iterable[str] = ()) -> None:
        self._file = file
        self._numbers: dict[str, int] = {}
        header = struct.pack("<IHHq", _BYTE_ORDER_MAGIC, 1, 0, _UNKNOWN_LENGTH)
        self._block(_SECTION_HEADER, header + _option(_SHB_USERAPPL, b"lsrd") + _END_OF_OPTIONS)
        for name in interfaces:
            self._number(name)

    def write(self, interface: str, time: float, frame: bytes) -> None:
        """Append a frame. `time` is in seconds since 1970, or since the start of a simulation."""
        high, low = divmod(round(time * 10**_NANOSECONDS), 1 << 32)
        header = struct.pack("<5I", self._number(interface), high, low, len(frame), len(frame))
        self._block(_ENHANCED_PACKET, header + _padded(frame))

    def _number(self, name: str) -> int:
        """Return an interface's number in the file, and declare the interface if it is new."""
        if name not in self._numbers:
            self._numbers[name] = len(self._numbers)
            self._block(
                _INTERFACE_DESCRIPTION,
                struct.pack("<H2xI", _ETHERNET, _NO_SNAP_LENGTH)
                + _option(_IF_NAME, name[:_MAX_NAME].encode(errors="replace"))
                + _option(_IF_TSRESOL, bytes([_NANOSECONDS]))
                + _END_OF_OPTIONS,
            )
        return self._numbers[name]

    def _block(self, kind: int, body: bytes) -> None:
        length = struct.pack("<I", len(body) + 12)
        self._file.write(struct.pack("<I", kind) + length + body + length)


def _option(code: int, value: bytes) -> bytes:
    return struct.pack("<HH", code, len(value)) + _padded(value)


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 4)
