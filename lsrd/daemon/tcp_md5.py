"""Uses Linux's TCP MD5 signatures (RFC 2385): loads LDP's keys, and sets them on sockets.

The kernel drops a segment with a bad signature without telling anyone. So that the log can name the
peer and the fault, this module also checks a copy of each incoming SYN.
"""

import errno
import hashlib
import socket
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path
from struct import Struct, pack

from lsrd.core.tcp import Md5Keys, SignatureFault, key_for
from lsrd.daemon.password_file import naming_key, read_password
from lsrd.dataplane import filters
from lsrd.errors import BadInput
from lsrd.forwarding import ipv4
from lsrd.services.ldp.settings import LdpSettings

MAX_KEY = 80
"""The most bytes in a key, which is Linux's limit."""

_TCP_MD5SIG_EXT, _FLAG_PREFIX = 32, 1
_TCP_MD5SIG = Struct(f"=H2x4s120xBBH4x{MAX_KEY}s")  # struct tcp_md5sig, in linux/tcp.h
_TCP_HEADER, _SYN, _ACK = 20, 0x02, 0x10
_END_OF_OPTIONS, _NO_OPERATION, _MD5_OPTION = 0, 1, bytes((19, 18))


def read_md5_keys(settings: LdpSettings, config: Path) -> dict[str, bytes]:
    """Return the key in each of LDP's password files, by the file's name in the config.

    Raise `BadInput` if a file is unusable, or if the kernel cannot sign.
    """
    keys = {}
    for config_key, name in settings.password_files().items() if settings.enabled else ():
        with naming_key(config, config_key):
            keys[name] = read_password(config.parent / name).strip().encode()
            if len(keys[name]) > MAX_KEY:
                raise ValueError(f"the password is over TCP MD5's limit of {MAX_KEY} bytes")
        if len(keys) == 1 and (why := _why_unsupported()):
            raise BadInput(f"{config}: {config_key}: {why}")
    return keys


def _why_unsupported() -> str | None:
    with socket.socket() as unused:
        try:
            set_key(unused, IPv4Network("0.0.0.0/0"), b"test")
        except OSError as error:
            if error.errno == errno.ENOPROTOOPT:
                return "this kernel has no TCP MD5; it needs CONFIG_TCP_MD5SIG"
            return f"this kernel refuses TCP MD5: {error.strerror}"
    return None


def set_key(stream: socket.socket, remotes: IPv4Network, key: bytes) -> None:
    """Make a socket sign and check its segments with these addresses. An empty key ends that."""
    address = socket.AF_INET, remotes.network_address.packed
    request = _TCP_MD5SIG.pack(*address, _FLAG_PREFIX, remotes.prefixlen, len(key), key)
    stream.setsockopt(socket.IPPROTO_TCP, _TCP_MD5SIG_EXT, request)


def open_syn_tap(port: int) -> socket.socket:
    """Return a raw socket that gets a copy of each SYN to a port, before TCP checks it."""
    tap = socket.socket(type=socket.SOCK_RAW | socket.SOCK_NONBLOCK, proto=socket.IPPROTO_TCP)
    filters.attach(tap, filters.syn_to(port))
    return tap


def check_syn(packet: bytes, port: int, keys: Md5Keys) -> SignatureFault | None:
    """Return the fault in the signature of an IPv4 packet, if it is a SYN to a port."""
    segment = packet[ipv4.header_length(packet) :]
    if len(segment) < _TCP_HEADER or int.from_bytes(segment[2:4]) != port:
        return None
    data_offset = 4 * (segment[12] >> 4)
    if segment[13] & (_SYN | _ACK) != _SYN or not _TCP_HEADER <= data_offset <= len(segment):
        return None
    expected = None
    if key := key_for(keys, IPv4Address(packet[12:16])):  # RFC 2385, section 2.0
        pseudo_header = packet[12:20] + pack("!HH", ipv4.TCP, len(segment))
        header = segment[:16] + bytes(2) + segment[18:_TCP_HEADER]
        signed = pseudo_header + header + segment[data_offset:] + key
        expected = hashlib.md5(signed, usedforsecurity=False).digest()
    return SignatureFault.between(expected, _signature(segment[_TCP_HEADER:data_offset]))


def _signature(options: bytes) -> bytes | None:
    """Return the digest in a segment's options, if they have one."""
    while len(options) >= 2 and options[0] != _END_OF_OPTIONS:
        if options.startswith(_MD5_OPTION):
            return options[2:18] or None
        options = options[1 if options[0] == _NO_OPERATION else max(options[1], 2) :]
    return None
