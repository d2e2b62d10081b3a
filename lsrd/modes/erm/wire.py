"""Converts the messages of edge-router multicast (ERM) to and from their Scapy layers."""

from ipaddress import ip_address

import lsrd_codecs as layers
from lsrd.core.codec import (
    ABOUT_A_GROUP,
    FLAG,
    INTERVAL,
    LABEL,
    ROUTER,
    SOURCE,
    Conversion,
    LsrCodec,
    enum_of,
    read_root,
    tuple_of,
)
from lsrd.modes.erm import messages

_TREE = ABOUT_A_GROUP | {"source": Conversion(str, read_root)}
_VERDICT = enum_of(messages.JoinResult, "verdict")
_ROUTERS = tuple_of(ROUTER)
_HOLD_TIME = {"hold_time": INTERVAL}

CODECS = (
    LsrCodec(
        messages.PeerJoin,
        layers.ERMJoin,
        _TREE | _HOLD_TIME | {"label": LABEL, "by_hops": FLAG, "renews": FLAG, "insists": FLAG},
    ),
    LsrCodec(
        messages.PeerAck,
        layers.ERMJoinAck,
        _TREE | {"label": LABEL, "verdict": _VERDICT, "path": _ROUTERS},
    ),
    LsrCodec(messages.PeerPrune, layers.ERMPrune, _TREE | {"by_hops": FLAG}),
    LsrCodec(messages.Flood, layers.ERMFlood, _TREE),
    LsrCodec(
        messages.ManagerQuery,
        layers.ERMQuery,
        ABOUT_A_GROUP | _HOLD_TIME | {"known": tuple_of(SOURCE)},
    ),
    LsrCodec(
        messages.ManagerAnswer,
        layers.ERMAnswer,
        ABOUT_A_GROUP | {"source": Conversion(str, ip_address), "candidates": _ROUTERS},
    ),
    LsrCodec(
        messages.ManagerAdd,
        layers.ERMAdd,
        _TREE | _HOLD_TIME | {"root": ROUTER, "routers": _ROUTERS},
    ),
    LsrCodec(messages.ManagerSubtract, layers.ERMSubtract, _TREE),
    LsrCodec(messages.Distance, layers.ERMDistance, ABOUT_A_GROUP | {"is_a_reply": FLAG}),
)
