"""Generates the text of the config files for a lab node's FRR daemons (zebra, bfdd, ospfd, ldpd and
pimd) from the topology's plan.
"""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from lsrd.errors import BadInput
from lsrd.forwarding.entry import Role
from lsrd.topology.addresses import only_ipv4
from lsrd.topology.model import NodeKind
from lsrd.topology.plan import Attachment, Plan

MPLS_SYSCTLS = Path("/proc/sys/net/mpls")

_MAX_COST = 65535
_HELLO, _HOLD = 1, 4
"""The Hello interval and the hold time of OSPF, LDP and PIM, in seconds."""

_BFD_INTERVAL_MS, _BFD_MULTIPLIER = 50, 5
"""BFD finds a failure within 250 ms, and a session survives four lost or late packets in a row."""


def frr_configs(plan: Plan, node: str) -> dict[str, str]:
    """Return each daemon's config, with zebra's first, or nothing if the node runs no FRR."""
    sections: dict[str, Iterable[str]] = {}
    if plan.nodes[node].ospf:
        if plan.nodes[node].bfd:
            sections["bfdd"] = _bfd()
        sections["ospfd"] = _ospf(plan, node)
    if plan.nodes[node].kind is NodeKind.FRR:
        sections |= {"ldpd": _ldp(plan, node), "pimd": _pim(plan, node)}
    if plan.nodes[node].kind is NodeKind.PIM:
        sections["pimd"] = _customer_pim(plan, node)
    if not sections:
        return {}
    sections = {"zebra": [f"ip router-id {plan.router_ids[node]}"], **sections}
    return {daemon: "".join(f"{line}\n" for line in lines) for daemon, lines in sections.items()}


def vtysh_config(node: str) -> str:
    """Return vtysh's config. With it, `write` saves the files that the daemons read at start."""
    hostname = "-".join(re.findall("[A-Za-z0-9]+", node))[:63] or "frr"
    return f"no service integrated-vtysh-config\nhostname {hostname}\nusername root nopassword\n"


def filters_labels(plan: Plan, node: str) -> bool:
    """Tell whether ldpd must be kept from asking for labelled packets that the kernel would drop.

    That takes an access list, which can hang ldpd (see `FrrRouter.command`). A stub router needs
    none, since it is sent only packets for its own prefixes.
    """
    if MPLS_SYSCTLS.exists() or plan.nodes[node].kind is not NodeKind.FRR:
        return False
    core = [each for each in plan.interfaces[node].values() if each.role is Role.CORE]
    beyond = (
        plan.nodes[other.node]
        for each in plan.interfaces[node].values()
        if each.role is Role.EDGE
        for other in each.segment.attachments
        if other.node != node
    )
    leads_on = any(each.kind.is_router or each.loopbacks for each in beyond)
    return len(core) > 1 or leads_on or bool(plan.nodes[node].routes)


def _bfd() -> list[str]:
    profile = _block(
        "profile lab",
        f"receive-interval {_BFD_INTERVAL_MS}",
        f"transmit-interval {_BFD_INTERVAL_MS}",
        f"detect-multiplier {_BFD_MULTIPLIER}",
    )
    return _block("bfd", *profile)


def _ospf(plan: Plan, node: str) -> Iterator[str]:
    yield from _block("interface lo", "ip ospf area 0", "ip ospf passive")
    for name, interface in plan.interfaces[node].items():
        lines = [*_ospf_interface(interface), "ip ospf area 0"]
        if plan.nodes[node].bfd and interface.role is Role.CORE:
            lines += ["ip ospf bfd", "ip ospf bfd profile lab"]
        yield from _block(f"interface {name}", *lines)
    yield from _block(
        "router ospf",
        f"ospf router-id {plan.router_ids[node]}",
        "timers throttle spf 0 50 500",
        "timers throttle lsa all 0",
        "timers lsa min-arrival 0",
    )


def _ospf_interface(interface: Attachment) -> Iterator[str]:
    link = interface.link
    if interface.role is Role.EDGE:  # as with static routes, an edge's own cost is ignored
        yield from ("ip ospf passive", "ip ospf cost 1")
        return
    if link.cost > _MAX_COST:
        raise BadInput(f"{link.place}: {link} costs {link.cost:,}; OSPF's limit is {_MAX_COST:,}")
    if len(interface.segment.links) == 1 and len(interface.segment.attachments) == 2:
        yield "ip ospf network point-to-point"
    else:
        yield "ip ospf mtu-ignore"  # each link to a LAN may have its own MTU
    yield f"ip ospf cost {link.cost}"
    yield f"ip ospf hello-interval {_HELLO}"
    yield f"ip ospf dead-interval {_HOLD}"
    yield f"ip ospf retransmit-interval {_HELLO}"


def _ldp(plan: Plan, node: str) -> Iterator[str]:
    router_id, interfaces = plan.router_ids[node], plan.interfaces[node].values()
    family = [f"discovery transport-address {router_id}"]
    if filters_labels(plan, node):
        # Labelled packets would be lost, so advertise only the own prefixes, with implicit null.
        on_links = [address for each in interfaces for address in each.addresses]
        own = only_ipv4(plan.loopbacks(node)) + on_links
        for prefix in dict.fromkeys(address.network for address in own):
            yield f"access-list own permit {prefix} exact-match"
        family.append("label local advertise for own")
    for interface in interfaces:
        if interface.role is Role.CORE:
            family += _block(f"interface {interface.name}")
    yield from _block(
        "mpls ldp",
        f"router-id {router_id}",
        f"discovery hello interval {_HELLO}",
        f"discovery hello holdtime {_HOLD}",
        *_block("address-family ipv4", *family, end="exit-address-family"),
    )


def _pim(plan: Plan, node: str) -> Iterator[str]:
    for name, interface in plan.interfaces[node].items():
        igmp = ["ip igmp", "ip igmp version 3"] if interface.role is Role.EDGE else []
        yield from _block(f"interface {name}", "ip pim", f"ip pim hello {_HELLO} {_HOLD}", *igmp)


def _customer_pim(plan: Plan, node: str) -> Iterator[str]:
    """Yield the config of a customer's router, which keeps all of pimd's default timers."""
    if node in plan.rps:
        yield f"ip pim rp {plan.rps[node]} 224.0.0.0/4"
    for name, interface in plan.interfaces[node].items():
        nodes = (plan.nodes[each.node] for each in interface.segment.attachments)
        igmp = ["ip igmp"] if any(each.kind is NodeKind.HOST for each in nodes) else []
        yield from _block(f"interface {name}", "ip pim", *igmp)


def _block(head: str, *lines: str, end: str = "exit") -> list[str]:
    return [head, *(f" {line}" for line in lines), end]
