"""Holds the built-in modes, one to a folder, and exports the plug-in API for other modes.

A mode is one way of building multicast trees, which the config chooses by group range. The names in
`__all__` are all that a mode in another package may import from lsrd. docs/new-mode.md is the guide
to writing one.
"""

from lsrd.clock import Periodic, Retry, SoftState, Timer
from lsrd.core.codec import ABOUT_A_GROUP, INTERVAL, LABEL, ROUTER, SOURCE, Conversion, LsrCodec
from lsrd.core.group_range import GroupRange
from lsrd.core.message import GroupMessage, Malformed, Way
from lsrd.core.protocol import Row
from lsrd.core.section import Count, Duration, Flag, Interval, RouterId, Section
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import (
    UNWRAPPED,
    Address,
    AnySource,
    Arrival,
    Branch,
    Copy,
    Entry,
    Flow,
    InBranch,
    Label,
    Space,
    TreeId,
    Tunnel,
)
from lsrd.forwarding.plane import Report
from lsrd.services.linkstate.database import Topology
from lsrd.services.linkstate.messages import Link
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.trees.mode import Feed, Mode, Services

__all__ = [
    "ABOUT_A_GROUP",
    "INTERVAL",
    "LABEL",
    "ROUTER",
    "SOURCE",
    "UNWRAPPED",
    "Address",
    "AnySource",
    "Arrival",
    "Branch",
    "Change",
    "Conversion",
    "Copy",
    "Count",
    "Drop",
    "Duration",
    "Entry",
    "Feed",
    "Flag",
    "Flow",
    "GroupMessage",
    "GroupRange",
    "InBranch",
    "Interval",
    "Label",
    "Link",
    "LsrCodec",
    "Malformed",
    "Mode",
    "Neighbor",
    "Periodic",
    "Report",
    "Retry",
    "RouterId",
    "Row",
    "Section",
    "Services",
    "SoftState",
    "Space",
    "Timer",
    "Topology",
    "TreeId",
    "Tunnel",
    "Way",
]
