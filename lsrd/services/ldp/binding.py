"""Defines the control plane's view of one FEC, against which LSP ping checks the data plane."""

from collections.abc import Collection
from typing import NamedTuple

from lsrd.forwarding.entry import Branch


class FecBinding(NamedTuple):
    labels: Collection[int]
    """The labels that this router has advertised for the FEC, null labels included."""
    is_egress: bool
    branches: tuple[Branch, ...]
    """The branches by which a packet enters the LSP at this router."""
