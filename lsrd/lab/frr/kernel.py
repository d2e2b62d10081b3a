"""Finds out what traffic a lab's `frr` and `pim` nodes can carry on this machine.

FRR forwards with the kernel, so that depends on whether the kernel has multicast routing and MPLS.
`lsrd doctor` and the lab print the findings.
"""

from collections.abc import Collection, Iterator
from pathlib import Path

from lsrd.lab.frr import configs
from lsrd.topology.model import Node, NodeKind
from lsrd.topology.names import join_names

MULTICAST_ROUTES = Path("/proc/net/ip_mr_vif")
"""This file exists if the kernel routes IPv4 multicast."""


def multicast_routing_problem() -> str | None:
    if MULTICAST_ROUTES.exists():
        return None
    return "this kernel has no multicast routing; use one that is built with CONFIG_IP_MROUTE"


def mpls_routing_problem() -> str | None:
    if configs.MPLS_SYSCTLS.exists():
        return None
    return "this kernel has no MPLS routing; try `sudo modprobe -a mpls_router mpls_iptunnel`"


def frr_limits(nodes: Collection[Node]) -> Iterator[str]:
    """Yield a sentence for each kind of traffic that FRR cannot carry in these nodes."""
    if in_core := [node.name for node in nodes if node.kind is NodeKind.FRR]:
        yield from _core_limits(in_core)
    at_sites = [node.name for node in nodes if node.kind is NodeKind.PIM]
    if at_sites and (problem := multicast_routing_problem()):
        yield (
            f"the hosts behind {join_names(at_sites)} can neither receive nor send streams,"
            f" and pimd only exchanges Hellos: {problem}"
        )


def _core_limits(nodes: list[str]) -> Iterator[str]:
    from lsrd.trees.mode import installed_modes  # brings in every protocol

    names, modes = join_names(nodes), installed_modes().items()
    routed = [f"{name} with IPv4" for name, mode in modes if mode.frr_kernel_feature == "multicast"]
    switched = [name for name, mode in modes if mode.frr_kernel_feature == "mpls"]
    if multicast := multicast_routing_problem():
        yield f"{names} cannot forward multicast streams or serve hosts that join: {multicast}"
    if mpls := mpls_routing_problem():
        users = " or of ".join(["LSPs", *switched])
        yield f"{names} cannot forward labelled packets, of {users}: {mpls}"
    if carried := ([] if multicast else routed) + ([] if mpls else switched):
        yield f"{names} can carry the streams of no mode but {' and '.join(carried)}"
