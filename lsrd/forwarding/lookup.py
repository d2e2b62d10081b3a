"""Decides which forwarding entry a packet matches, by its labels or by its source and group.

These rules exist only here and in the eBPF program. The forwarder applies them to real frames.
`lsrd view` calls `find_entry` to follow an imaginary packet through the tables of many routers.
"""

from collections.abc import Callable, Container, Iterable, Mapping
from typing import Any, TypeVar

from lsrd.forwarding.entry import ENTROPY_INDICATOR, IPV4_NULL, IPV6_NULL, Space, Y, Z

E = TypeVar("E")
"""An entry, in whatever form the caller keeps it."""

SPACE_UNDER = {Y: Space.BROADCAST, Z: Space.MULTICAST}
"""The reserved labels that select the label space of the label under them."""


def label_key(
    label: int, space: Space, entries: Container[Any], pop: Callable[[], int]
) -> tuple[Space, int] | None:
    """Return the key to look up for a label that has just been popped. `pop` pops the next one.

    None means that the label needs no entry, and that the look-up goes on under it in the
    unicast space.
    """
    if label in SPACE_UNDER:
        return SPACE_UNDER[label], pop()
    if label == ENTROPY_INDICATOR:
        pop()  # the entropy label goes with it (RFC 6790, section 4.1)
        return None
    if label in (IPV4_NULL, IPV6_NULL) and (Space.UNICAST, label) not in entries:
        return None
    return space, label


def match_flow(
    own: E | None, shared: E | None, from_edge: bool, accepts: Callable[[E], bool]
) -> E | None:
    """Choose between a plain IP packet's (S, G) entry, `own`, and its (*, G) entry, `shared`.

    `accepts` is the RPF check, which the result may still fail. `AnySource` explains the rule.
    """
    if from_edge:
        return own or (shared if shared and accepts(shared) else None)
    return own if own and accepts(own) else shared or own


def passes_rpf(accepts: Container[Any] | None, interface: str | None, mac: object) -> bool:
    """Tell whether an entry's (interface, MAC) pairs accept a packet from this neighbour."""
    return accepts is None or (interface, None) in accepts or (interface, mac) in accepts


def find_entry(
    entries: Mapping[Any, E],
    labels: Iterable[int],
    space: Space,
    flow: tuple[str | None, str],
    accepts: Callable[[E], bool],
) -> tuple[E, tuple[int, ...]] | None:
    """Return the entry that accepts a packet from the core, and the labels that then remain.

    `entries` are keyed by (space, label), by (source, group), or by (None, group).
    """
    stack = iter(labels)
    for label in stack:
        if key := label_key(label, space, entries, stack.__next__):
            entry = entries.get(key)
            break
        space = Space.UNICAST
    else:
        entry = match_flow(entries.get(flow), entries.get((None, flow[1])), False, accepts)
    return (entry, tuple(stack)) if entry and accepts(entry) else None
