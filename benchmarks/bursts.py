"""Sends and receives packets in bursts, with sendmmsg and recvmmsg, so that Python's cost for each
packet does not hide the network's.
"""

import ctypes
import socket
from ctypes import POINTER, Structure, c_int, c_size_t, c_uint, c_void_p

_libc = ctypes.CDLL(None)


class _Vector(Structure):
    _fields_ = (("base", c_void_p), ("length", c_size_t))


class _Header(Structure):
    _fields_ = (
        ("name", c_void_p),
        ("name_length", c_uint),
        ("vectors", POINTER(_Vector)),
        ("vector_count", c_size_t),
        ("control", c_void_p),
        ("control_length", c_size_t),
        ("flags", c_int),
    )


class _Message(Structure):
    _fields_ = (("header", _Header), ("length", c_uint))


class Burst:
    def __init__(self, count: int, size: int) -> None:
        self.count = count
        self._buffer = ctypes.create_string_buffer(size)
        vector = ctypes.pointer(_Vector(ctypes.addressof(self._buffer), size))
        message = _Message(_Header(vectors=vector, vector_count=1))
        self._messages = (_Message * count)(*[message] * count)

    def send(self, connected: socket.socket) -> int:
        return max(0, _libc.sendmmsg(connected.fileno(), self._messages, self.count, 0))

    def receive(self, member: socket.socket) -> int:
        """Read all the datagrams that are waiting, and return their number."""
        flags = int(socket.MSG_DONTWAIT)
        return max(0, _libc.recvmmsg(member.fileno(), self._messages, self.count, flags, None))


class Frames:
    """A burst of frames that may all differ."""

    def __init__(self, frames: list[bytes]) -> None:
        self._buffers = [ctypes.create_string_buffer(each, len(each)) for each in frames]
        vectors = (_Vector(ctypes.addressof(each), len(each)) for each in self._buffers)
        headers = (_Header(vectors=ctypes.pointer(each), vector_count=1) for each in vectors)
        self._messages = (_Message * len(frames))(*map(_Message, headers))

    def send(self, bound: socket.socket) -> int:
        return max(0, _libc.sendmmsg(bound.fileno(), self._messages, len(self._messages), 0))
