"""Lists of (S, G) on bytes. Scapy takes 100 µs for an item, and a refresh lists thousands.

An item is a byte for its family, three for its protocol's use, the source and the group. The tests
hold this to the Scapy layers `Flow` and `Binding`.
"""

from collections.abc import Iterable, Iterator

from lsrd.core.codec import ADDRESS_SIZES, FAMILIES, read_flow
from lsrd.core.message import Malformed
from lsrd.forwarding.entry import Flow

_HEAD = 4


def write_flow_list(items: Iterable[tuple[Flow, int]]) -> bytes:
    return b"".join(
        (FAMILIES[group.version] << 24 | own).to_bytes(_HEAD) + source.packed + group.packed
        for (source, group), own in items
    )


def read_flow_list(data: bytes, *, or_broadcast: bool = False) -> Iterator[tuple[Flow, int]]:
    if not data:
        raise Malformed("an empty list")
    at = 0
    while at < len(data):
        size = ADDRESS_SIZES.get(data[at], 0)
        source = at + _HEAD
        group, end = source + size, source + 2 * size
        if not size or end > len(data):
            raise Malformed("an item that is truncated or of an unknown family")
        flow = read_flow(data[source:group], data[group:end], or_broadcast=or_broadcast)
        yield flow, int.from_bytes(data[at + 1 : source])
        at = end
