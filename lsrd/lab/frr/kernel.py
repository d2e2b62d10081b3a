"""What an `frr` node cannot carry. It forwards with the kernel, so that depends on the machine."""

from collections.abc import Collection, Iterator
from pathlib import Path

from lsrd.lab.frr import configs
from lsrd.topology.names import join_names

MULTICAST_ROUTES = Path("/proc/net/ip_mr_vif")
"""It exists if the kernel routes IPv4 multicast."""


def multicast_routing_problem() -> str | None:
    if MULTICAST_ROUTES.exists():
        return None
    return "this kernel has no multicast routing; use one that is built with CONFIG_IP_MROUTE"


def mpls_routing_problem() -> str | None:
    if configs.MPLS_SYSCTLS.exists():
        return None
    return "this kernel has no MPLS routing; try `sudo modprobe -a mpls_router mpls_iptunnel`"


def frr_limits(nodes: Collection[str]) -> Iterator[str]:
    """A sentence for each kind of traffic that these `frr` nodes cannot carry."""
    if not nodes:
        return
    names, multicast, mpls = (
        join_names(list(nodes)),
        multicast_routing_problem(),
        mpls_routing_problem(),
    )
    if multicast:
        yield f"{names} cannot forward multicast streams or serve hosts that join: {multicast}"
    if mpls:
        yield f"{names} cannot forward labelled packets, of LSPs or of erm2: {mpls}"
    if modes := [mode for mode, lack in [("ssm with IPv4", multicast), ("erm2", mpls)] if not lack]:
        yield f"{names} can carry the streams of no mode but {' and '.join(modes)}"
