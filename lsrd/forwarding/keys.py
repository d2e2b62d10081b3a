"""Turns tree ids and packets' addresses into the keys of the Python forwarder's table."""

from lsrd.forwarding import ipv6
from lsrd.forwarding.entry import AnySource, Flow, Prefix, TreeId

Key = tuple[int, int] | bytes | Prefix
"""A tree id in the form that is cheapest to take from a frame.

That is (space, label), the packed source and group, the packed group alone, or a prefix.
"""


def of_tree(tree: TreeId) -> Key:
    if isinstance(tree, Flow):
        return of_flow(tree)
    return tree.group.packed if isinstance(tree, AnySource) else tree


def of_flow(flow: Flow) -> bytes:
    return flow.source.packed + flow.group.packed


def of_ipv6(frame: bytes, ip: int) -> Key | None:
    """Return the key of an IPv6 packet, or None if lsrd does not forward such a packet."""
    addresses = frame[ip + 8 : ip + ipv6.HEADER]
    is_ours = ipv6.is_routed_group(addresses[16:]) and ipv6.is_routed_source(addresses)
    return addresses if is_ours else None


def group_of(flow: bytes) -> bytes:
    """Return the key of the (*, G) that covers an (S, G)."""
    return flow[len(flow) // 2 :]
