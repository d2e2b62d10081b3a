"""Provides config fragments that make periodic timers very long, for the experiments.

A large simulation then spends its time on what is measured, and not on Hellos and refreshes.
"""

from typing import Any

from lsrd.config.reader import merge_configs
from lsrd.trees.mode import installed_modes

_SELDOM, _NEVER = "4h", "16h"

UPKEEP = (
    *("Hello", "BlacAddress", "GroupRanges", "LdpHello", "LdpKeepAlive"),
    *("Query", "Report", "RouterDiscovery", "MldQuery", "MldReport", "Ipv6RouterDiscovery"),
)
"""The kinds of message that a network sends without any tree. They do not count as signalling."""

QUIET_SERVICES: dict[str, Any] = {
    "neighbors": {"hello-interval": _SELDOM, "hold-time": _NEVER},
    "igmp": {"query-interval": _SELDOM, "advertisement-interval": "0s"},
    "streams": {"sample-interval": _SELDOM},
}
LSPS_ON_REQUEST: dict[str, Any] = {
    "ldp": {
        "setup": "on-request",
        "hello-interval": _SELDOM,
        **dict.fromkeys(["hold-time", "keepalive-time", "idle-time"], _NEVER),
    }
}


def with_static_blac(router_id: object) -> dict[str, Any]:
    """Return a config with this router as a fixed BLAC, and with long timers in the services."""
    blac = {"address": str(router_id), "address-interval": _SELDOM, "lease": _NEVER}
    return QUIET_SERVICES | {"blac": blac}


def without_refreshes(config: dict[str, Any]) -> dict[str, Any]:
    """Return the config with long timers in every mode, except those timers that it sets itself."""
    quiet = {name: m.quiet_timers for name, m in installed_modes().items() if m.quiet_timers}
    return merge_configs(quiet | {"blac": {"idle-time": _NEVER}}, config)
