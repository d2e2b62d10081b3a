"""Encodes and decodes the lists of (S, G) in dense mode's and label assignment's messages.

It works directly on bytes, because Scapy takes 100 µs for an item, and the periodic refresh of
labels and Prunes lists thousands. An item is one byte of address family, three bytes whose meaning
depends on the message, the source and the group. Tests check the result against the Scapy layers
`Flow` and `Binding`.
"""

from collections.abc import Iterable, Iterator

from lsrd.core.codec import ADDRESS_SIZES, FAMILIES, read_flow
from lsrd.core.message import Malformed
from lsrd.forwarding.entry import Flow

_ITEM_HEADER = 4


def write_flow_list(items: Iterable[tuple[Flow, int]]) -> bytes:
    """Encode each (S, G) together with the protocol's own 24-bit value."""
    return b"".join(
        (FAMILIES[group.version] << 24 | own).to_bytes(_ITEM_HEADER) + source.packed + group.packed
        for (source, group), own in items
    )


def read_flow_list(data: bytes, *, or_broadcast: bool = False) -> Iterator[tuple[Flow, int]]:
    """Yield each (S, G) and its 24-bit value. Raise `Malformed` for an empty or damaged list."""
    if not data:
        raise Malformed("an empty list")
    at = 0
    while at < len(data):
        size = ADDRESS_SIZES.get(data[at], 0)
        source = at + _ITEM_HEADER
        group, end = source + size, source + 2 * size
        if not size or end > len(data):
            raise Malformed("an item that is truncated or of an unknown family")
        flow = read_flow(data[source:group], data[group:end], or_broadcast=or_broadcast)
        yield flow, int.from_bytes(data[at + 1 : source])
        at = end
