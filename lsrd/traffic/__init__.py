"""Sends and receives test traffic: numbered, timestamped UDP datagrams.

`probe.py` defines the payload, `tally.py` counts loss, reordering and delay, and `silence.py` finds
the periods in which nothing arrived. `lsrd send`, `lsrd listen` and the lab use the real sockets of
`sockets.py`. The payload and the tally need no sockets and read no clock, so the simulator uses
them as well.
"""

from lsrd.traffic.probe import (
    BROADCAST,
    MAX_COUNT,
    MAX_SIZE,
    MIN_SIZE,
    PORT,
    SIZE,
    TTL,
    ProbePayload,
    is_link_scoped,
    is_source_specific,
    parse_group,
)
from lsrd.traffic.silence import SilenceReport
from lsrd.traffic.sockets import Listener, Sender, enable_timestamps, recv_timestamped
from lsrd.traffic.tally import ListenerTally, StreamTally

__all__ = [
    "BROADCAST",
    "MAX_COUNT",
    "MAX_SIZE",
    "MIN_SIZE",
    "PORT",
    "SIZE",
    "TTL",
    "Listener",
    "ListenerTally",
    "ProbePayload",
    "Sender",
    "SilenceReport",
    "StreamTally",
    "enable_timestamps",
    "is_link_scoped",
    "is_source_specific",
    "parse_group",
    "recv_timestamped",
]
