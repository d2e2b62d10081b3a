"""What a router's control plane has for one FEC, which LSP ping holds the data plane to."""

from collections.abc import Collection
from typing import NamedTuple

from lsrd.forwarding.entry import Branch


class FecBinding(NamedTuple):
    labels: Collection[int]
    """That it has given to peers, the nulls too."""
    is_egress: bool
    branches: tuple[Branch, ...]
    """By which a packet enters the LSP here."""
