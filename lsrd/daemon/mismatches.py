"""Compares the daemon's config with the kernel's set-up, and writes a warning for each mismatch.

Examples are a configured interface that does not exist or is a bridge port, a router id that is on
no interface, and policy routing rules that lsrd follows only in part.
"""

from collections.abc import Iterator

from lsrd.config.settings import Settings
from lsrd.daemon.kernel import KernelMonitor
from lsrd.daemon.netlink import RT_TABLE_DEFAULT, RT_TABLE_LOCAL, RT_TABLE_MAIN, KernelLink
from lsrd.dataplane.kernel_routes import TABLE
from lsrd.forwarding.entry import LOCAL, Address
from lsrd.services.ldp.settings import LdpSettings

_EXPECTED_TABLES = RT_TABLE_LOCAL, RT_TABLE_MAIN, RT_TABLE_DEFAULT, TABLE


def find_mismatches(settings: Settings, kernel: KernelMonitor) -> Iterator[str]:
    """Yield a sentence for each mismatch, which says what is wrong and what to do."""
    yield from _check_address("the router id", settings.router_id, kernel)
    transport = settings.section_of(LdpSettings).transport_address
    if transport and transport != settings.router_id:
        yield from _check_address("ldp.transport-address", transport, kernel)
    if (loopback := kernel.link_named(LOCAL)) and not loopback.is_enabled:
        yield (
            "lo is down, so what this router's own programs send to groups may not be forwarded;"
            " run `ip link set lo up`"
        )
    names: dict[int, str] = {}
    for name in settings.interfaces:
        if (link := kernel.link_named(name)) is None:
            yield f"{name} does not exist; it will be used when it does"
        elif names.setdefault(link.index, name) != name:
            yield f"{name} is another name of {names[link.index]}, so it is ignored"
        else:
            yield from _check_link(name, link, kernel)
    for version in 4, 6:
        rules = (each for each in kernel.rules if each.version == version)
        if first := next((each for each in rules if each.table not in _EXPECTED_TABLES), None):
            yield (
                f"IPv{version} has policy rules, such as the one of priority {first.priority};"
                " next hops follow those that apply to this router's own packets, but local"
                " sources and LDP's prefixes are taken from the main table alone"
            )


def _check_address(what: str, address: Address, kernel: KernelMonitor) -> Iterator[str]:
    holders = [
        link
        for link in kernel.links.values()
        if any(each.ip == address for each in kernel.addresses.get(link.index, ()))
    ]
    if not holders:
        yield (
            f"{what} {address} is on no interface, so other routers cannot reach it;"
            f" run `ip address add {address}/32 dev lo`, and give them a route to it"
        )
    elif all(link.master_kind == "vrf" or link.kind == "vrf" for link in holders):
        yield (
            f"{what} {address} is in a VRF, on {holders[0].name}, where lsrd cannot use it;"
            " put it on lo"
        )
    elif not any(link.is_enabled for link in holders):
        name = holders[0].name
        yield f"{what} {address} is on {name}, which is down; run `ip link set {name} up`"


def _check_link(name: str, link: KernelLink, kernel: KernelMonitor) -> Iterator[str]:
    master = kernel.links.get(link.master)
    if link.mac is None:
        yield f"{name} is not an Ethernet interface, so it cannot be used"
    elif master and link.master_kind == "vrf":
        yield (
            f"{name} is in the VRF {master.name}, whose routes lsrd does not read, so trees cannot"
            " use it; take it out of the VRF, or give lsrd a network namespace instead"
        )
    elif master:
        yield (
            f"{name} is a port of the {link.master_kind or 'device'} {master.name}, which takes its"
            f" frames and has the routes; put {master.name} in the config instead"
        )
