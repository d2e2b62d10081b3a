"""Keeps the state of protected streams in the eBPF program's maps, for both paths of the plane.

The program changes that state under a lock that Python cannot take. So the slow path has the kernel
run `lsrd_decide` for each of its packets. The next daemon shares the same maps, so that a restart
keeps every sequence number and every window.
"""

import errno
import logging
from collections.abc import Callable, Iterator
from functools import partial

from lsrd.clock import Clock
from lsrd.dataplane.ebpf import layout
from lsrd.dataplane.ebpf.libbpf import BpfObject, Map
from lsrd.forwarding.entry import Flow, Protection, TreeId
from lsrd.forwarding.packet import Packet
from lsrd.forwarding.protection import Merge, ProtectionState, fingerprint_of

log = logging.getLogger("lsrd.dataplane")

_MERGE_MAPS = {Protection.STANDBY: "selectors", Protection.HITLESS: "eliminators"}


class _KernelMerge:
    """A `Merge` whose state is a value in a map."""

    def __init__(self, states: Map, key: bytes, ask: Callable[[int, int, int], int]) -> None:
        self._states, self._key, self._ask = states, key, ask

    @property
    def in_use(self) -> TreeId | None:
        label = (self._states.get(self._key) or b"")[: layout.U32.size]
        return layout.tree_id_of(label) if any(label) else None

    def accepts(self, tree: TreeId, packet: Packet) -> bool:
        if packet.sequence is None:
            return bool(
                self._ask(layout.IS_SELECTED, layout.label_key(tree), fingerprint_of(packet))
            )
        return bool(self._ask(layout.IS_FIRST_COPY, layout.label_key(tree), packet.sequence))

    def release(self, tree: TreeId) -> None:
        self._ask(layout.RELEASE, layout.label_key(tree), 0)


class KernelProtection(ProtectionState):
    """Keeps each stream's state in a map.

    If that is full, the state stays in Python, and the program punts the stream's packets.
    """

    def __init__(self, bpf: BpfObject, clock: Clock) -> None:
        super().__init__(clock)
        self._bpf = bpf
        self._maps = {name: bpf[name] for name in layout.PROTECTION_MAPS}
        self._warned = False

    def sweep(self) -> None:
        """Delete the previous daemon's state of the streams that this one has not adopted."""
        adopted = {(_MERGE_MAPS[protection], _key(flow)) for flow, protection in self._merges}
        adopted |= {("numberings", _key(flow)) for flow in self._numberings}
        for name, states in self._maps.items():
            for key in [key for key, _ in states.items() if (name, key) not in adopted]:
                states.delete(key)

    def _open_merge(self, flow: Flow, protection: Protection) -> Merge:
        states, key = self._maps[_MERGE_MAPS[protection]], _key(flow)
        if not self._add(states, key, bytes(states.value_size)):
            return super()._open_merge(flow, protection)
        return _KernelMerge(states, key, partial(self._ask, key))

    def _open_numbering(self, flow: Flow, first: int) -> Iterator[int]:
        if not self._add(self._maps["numberings"], _key(flow), layout.NUMBERING.pack(first)):
            return super()._open_numbering(flow, first)
        return iter(partial(self._ask, _key(flow), layout.NEXT_NUMBER, 0, 0), None)

    def _close_merge(self, flow: Flow, protection: Protection) -> None:
        self._maps[_MERGE_MAPS[protection]].delete(_key(flow))

    def _close_numbering(self, flow: Flow) -> None:
        self._maps["numberings"].delete(_key(flow))

    def _add(self, states: Map, key: bytes, value: bytes) -> bool:
        """Add a stream's state, unless the previous daemon has. Tell whether it is in the map."""
        try:
            states.add(key, value)
        except OSError as error:
            if error.errno != errno.EEXIST and not self._warned:
                self._warned = True
                log.warning(
                    "the kernel has no room for more protected streams, so some are slow;"
                    " raise limits.entries"
                )
            return error.errno == errno.EEXIST
        return True

    def _ask(self, key: bytes, kind: int, label: int, packet: int) -> int:
        question = layout.QUESTION.pack(key[:16], key[16:], kind, label, packet)
        return self._bpf.run("lsrd_decide", question)


def _key(flow: Flow) -> bytes:
    return layout.tree_key(flow)[1]
