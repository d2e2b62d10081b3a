"""Reassembles the Registers that were too big for a link (RFC 791, 3.2, and RFC 8200, 4.5)."""

from lsrd.clock import SoftState
from lsrd.core.host import Host
from lsrd.core.message import Malformed
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address
from lsrd.services.neighbors.packets import REGISTER, read_header
from lsrd.services.pim import registers
from lsrd.services.pim.messages import Register, RegisterFragment

_LIFETIME = 2.0
_MAX_PACKETS, _MAX_FRAGMENTS = 64, 16
"""The most incomplete packets from one edge, and the most fragments of one packet."""

_Key = tuple[Address, int]


class Reassembly:
    """The incomplete Registers from one edge. One that stays incomplete counts as malformed."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._packets: dict[_Key, dict[int, RegisterFragment]] = {}
        self._lifetimes: SoftState[_Key] = SoftState(host.clock, self._give_up)

    def add(self, fragment: RegisterFragment) -> Register | None:
        """Keep a fragment, and return the Register that it completes, if any."""
        key = fragment.address, fragment.identification
        if key not in self._packets:
            if len(self._packets) >= _MAX_PACKETS:
                self._give_up(next(iter(self._packets)))
            self._lifetimes.hold(key, _LIFETIME)
        parts = self._packets.setdefault(key, {})
        parts[fragment.offset] = fragment
        payload = b""
        while (part := parts.get(len(payload))) and part.data:
            payload += part.data
            if part.is_last:
                self._forget(key)
                return self._read(fragment, payload)
        if len(parts) >= _MAX_FRAGMENTS:
            self._give_up(key)
        return None

    def _read(self, fragment: RegisterFragment, payload: bytes) -> Register | None:
        try:
            packet = read_header(REGISTER, fragment.address, fragment.rp, payload)
            return packet and registers.read(packet)
        except Malformed as fault:
            self._host.refuse(Drop.BAD_MESSAGE, f"in fragments from {fragment.address}: {fault}")
            return None

    def _give_up(self, key: _Key) -> None:
        self._forget(key)
        self._host.refuse(Drop.BAD_MESSAGE, f"a Register from {key[0]} lacks a fragment")

    def _forget(self, key: _Key) -> None:
        del self._packets[key]
        self._lifetimes.drop(key)
