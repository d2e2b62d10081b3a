"""Configs that keep a simulated network from spending its time on refreshes."""

from typing import Any

from lsrd.config.reader import merge_configs
from lsrd.trees.mode import installed_modes

_SELDOM, _NEVER = "4h", "16h"

QUIET_SERVICES: dict[str, Any] = {
    "neighbors": {"hello-interval": _SELDOM, "hold-time": _NEVER},
    "igmp": {"query-interval": _SELDOM, "advertisement-interval": "0s"},
}
LSPS_ON_REQUEST: dict[str, Any] = {
    "ldp": {
        "setup": "on-request",
        "hello-interval": _SELDOM,
        **dict.fromkeys(["hold-time", "keepalive-time", "idle-time"], _NEVER),
    }
}


def with_static_blac(router_id: object) -> dict[str, Any]:
    """With the other services quiet too."""
    blac = {"address": str(router_id), "address-interval": _SELDOM, "lease": _NEVER}
    return QUIET_SERVICES | {"blac": blac}


def without_refreshes(config: dict[str, Any]) -> dict[str, Any]:
    quiet = {name: m.quiet_timers for name, m in installed_modes().items() if m.quiet_timers}
    return merge_configs(quiet | {"blac": {"idle-time": _NEVER}}, config)
