"""Builds a lab's network in the kernel: a namespace for each node, a veth pair for each link and a
bridge for each LAN, with their addresses, MTUs and sysctls.
"""

import errno
import os
import resource
import socket
import struct
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from fcntl import ioctl
from ipaddress import IPv4Address
from itertools import count
from pathlib import Path

from pyroute2 import IPRoute, NetlinkError
from pyroute2.netlink.rtnl.ifinfmsg import IFF_RUNNING, IFF_UP

from lsrd.errors import Failure
from lsrd.lab.namespace import Namespace
from lsrd.topology.model import InterfaceAddress, Link, LinkEnd, NodeKind, Sysctl
from lsrd.topology.plan import Plan

_FORWARD_LINK_LOCAL = 0xFFF8
"""Makes a bridge forward link-local protocols such as LLDP. The kernel refuses the three lowest
bits, which are for STP, pause frames and LACP.
"""

_CARRIER_TIMEOUT = 30.0
_NO_DAD = 0x02
_SIOCGIFFLAGS, _IFREQ = 0x8913, struct.Struct("16sH22x")
_DEFAULT_RP_FILTER = Path("/proc/sys/net/ipv4/conf/default/rp_filter")

_FIXES = {
    errno.EOPNOTSUPP: "load the kernel's modules with `sudo modprobe -a veth bridge`",
    errno.EROFS: "/proc/sys is read-only; start the container with --privileged",
    errno.ENOSPC: "raise the sysctl user.max_net_namespaces",
    errno.EMFILE: "raise the limit on open files, `ulimit -Hn`",
}

_MACHINE_WIDE_SYSCTLS = {"net/netfilter/nf_hooks_lwtunnel"}
"""Any namespace may write these, but they change the whole machine. The kernel hides the other
machine-wide parameters from a namespace, or makes them read-only there.
"""

_SYSCTL_ERRORS: dict[int | None, str] = {
    errno.ENOENT: "this kernel has no such parameter in a network namespace",
    errno.EACCES: "it is read-only in a network namespace",
    errno.EPERM: "only the machine's own root may set that",
    errno.EINVAL: "the kernel refuses that value",
}


class Wiring:
    """The namespaces and links of one lab.

    Every netlink socket is opened inside a node, so none can change the machine's own network.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.namespaces: dict[str, Namespace] = {}
        self.notes: dict[str, list[str]] = {}
        """For each node, which of its sysctls could not be set, and why."""

    def make_namespaces(self, *hubs: str) -> None:
        """Create a namespace for each node, and for each of `hubs`, which are not in the plan."""
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        for node in *self._plan.nodes, *hubs:
            with _explained(f"make a namespace for {node}"):
                self.namespaces[node] = Namespace.create()
                with self.namespaces[node].entered():
                    if node in hubs:
                        _sysctl("ipv4/ip_forward", 0)
                    else:
                        self._set_sysctls(node)

    def connect(self) -> None:
        """Create the links, and give every interface its addresses."""
        # The kernel reports a veth's carrier up to a second late if both ends have the same
        # index. So one end gets an index above all that the kernel will choose for the others.
        links = self._plan.topology.links
        for index, link in enumerate(links, start=100 + 2 * len(links)):
            with self._netlink(link.a.node, f"make the link {link}") as netlink:
                peer = {**self._describe(link.b), "net_ns_fd": self.namespaces[link.b.node].fd}
                netlink.link("add", kind="veth", index=index, peer=peer, **self._describe(link.a))
        for node in self._plan.nodes:
            self._configure(node, self._plan.interfaces[node])
        self._wait_for_carriers()

    def adopt(self, node: str, names: Collection[str]) -> None:
        """Configure interfaces that containerlab has made, in the namespace given for the node."""
        with self._netlink(node, f"set up {node}") as netlink:
            self._set_sysctls(node)
            for name in names:  # they existed before the defaults above, so did not inherit them
                interface, index = self._plan.interfaces[node][name], socket.if_nametoindex(name)
                _sysctl(f"ipv4/conf/{name}/rp_filter", int(_DEFAULT_RP_FILTER.read_text()))
                with suppress(FileNotFoundError):
                    _sysctl(f"ipv6/conf/{name}/disable_ipv6", not self._uses_ipv6(node))
                netlink.link("set", index=index, address=interface.mac.hex(":"))
                with _explained(f"raise the MTU of {node}:{name} to {interface.mtu}"):
                    netlink.link("set", index=index, mtu=interface.mtu)
        self._configure(node, names)

    def add_hub(self, hub: str, address: IPv4Address, spokes: Mapping[str, IPv4Address]) -> None:
        """Join each of the `spokes` to `hub`, by a point-to-point link that leads nowhere else."""
        with self._netlink(hub, f"configure {hub}") as netlink:
            _bring_up(netlink, "lo", [])
        above_all_others = 100 + 3 * len(self._plan.topology.links) + len(spokes)
        for number, (node, theirs) in enumerate(spokes.items()):
            taken = self._plan.interfaces[node]
            port, name = (
                f"eth{number}",
                next(f"mgmt{n}" for n in count() if f"mgmt{n}" not in taken),
            )
            with self._netlink(hub, f"join {node} to {hub}") as netlink:
                peer = {"ifname": name, "net_ns_fd": self.namespaces[node].fd}
                netlink.link(
                    "add", kind="veth", index=above_all_others + number, ifname=port, peer=peer
                )
                _point_to_point(netlink, port, address, theirs)
            with self._netlink(node, f"join {node} to {hub}") as netlink:
                _point_to_point(netlink, name, theirs, address)

    def set_link(self, link: Link, up: bool) -> None:
        state = "up" if up else "down"
        for end in link.ends:
            with self._netlink(end.node, f"set {end} {state}") as netlink:
                netlink.link("set", index=socket.if_nametoindex(end.interface), state=state)

    def interfaces_up(self, node: str) -> set[str]:
        """Return the node's interfaces that the kernel reports as present and set up."""
        return self._with_flag(node, IFF_UP)

    def close(self) -> None:
        while self.namespaces:
            self.namespaces.popitem()[1].close()

    def _with_flag(self, node: str, flag: int) -> set[str]:
        with self.namespaces[node].entered(), socket.socket(type=socket.SOCK_DGRAM) as kernel:
            return {name for name in self._plan.interfaces[node] if _flags(kernel, name) & flag}

    def _wait_for_carriers(self) -> None:
        """Wait until the kernel has started every link. Until then it drops frames silently."""
        deadline = time.monotonic() + _CARRIER_TIMEOUT
        for node, interfaces in self._plan.interfaces.items():
            while late := interfaces.keys() - self._with_flag(node, IFF_RUNNING):
                if time.monotonic() > deadline:
                    raise Failure(f"{node}:{min(late)} has no carrier after {_CARRIER_TIMEOUT:g} s")
                time.sleep(0.005)

    def _set_sysctls(self, node: str) -> None:
        """Set a node's sysctls, so that it does not depend on those inherited from the machine."""
        routes = self._plan.nodes[node].kind.is_router
        _sysctl("ipv4/ip_forward", routes)
        for scope in "all", "default":
            _sysctl(f"ipv4/conf/{scope}/rp_filter", 0)
            _sysctl(f"ipv4/conf/{scope}/force_igmp_version", 0)
        with suppress(FileNotFoundError):  # a kernel without IPv6
            # IPv6 is off in a node that has no use for it, so that its links stay quiet.
            _sysctl("ipv6/conf/default/disable_ipv6", not self._uses_ipv6(node))
            _sysctl("ipv6/conf/default/accept_dad", 0)
            _sysctl("ipv6/conf/default/router_solicitations", 0)
            _sysctl("ipv6/conf/all/keep_addr_on_down", 1)
            _sysctl("ipv6/conf/all/forwarding", routes)
        with suppress(FileNotFoundError):  # br_netfilter is not loaded
            for table in "iptables", "ip6tables", "arptables":
                _sysctl(f"bridge/bridge-nf-call-{table}", 0)
        self._set_own_sysctls(node)  # before there are interfaces, which inherit the defaults

    def _set_own_sysctls(self, node: str) -> None:
        """Set the sysctls that the topology gives a node. The caller must be in that node."""
        with_ipv6 = list(self._plan.interfaces[node]) if self._uses_ipv6(node) else []
        if any(address.version == 6 for address in self._plan.loopbacks(node)):
            with_ipv6.append("lo")
        self.notes[node] = [
            f"{each.place}: {node}: {each.path.replace('/', '.')} is not set to {each.value}: {why}"
            for each in self._plan.nodes[node].sysctls
            if (why := _set_given_sysctl(each, with_ipv6))
        ]

    def _uses_ipv6(self, node: str) -> bool:
        return any(each.ipv6 for each in self._plan.interfaces[node].values()) or any(
            route.prefix.version == 6 for route in self._plan.nodes[node].routes
        )

    def _describe(self, end: LinkEnd) -> dict[str, object]:
        interface = self._plan.interfaces[end.node][end.interface]
        return {"ifname": interface.name, "address": interface.mac.hex(":"), "mtu": interface.mtu}

    def _configure(self, node: str, names: Collection[str]) -> None:
        with self._netlink(node, f"configure {node}") as netlink:
            _bring_up(netlink, "lo", self._plan.loopbacks(node))
            is_lan = self._plan.nodes[node].kind is NodeKind.LAN
            port = {"master": self._add_bridge(netlink, node)} if is_lan else {}
            for name in names:
                interface = self._plan.interfaces[node][name]
                with _explained(f"configure {node}:{name}"):
                    _bring_up(netlink, name, interface.every_address, **port)
            self._set_own_sysctls(node)  # again, for those that name an interface

    def _add_bridge(self, netlink: IPRoute, lan: str) -> int:
        """Create a bridge that floods all multicast, as the papers' LANs do. Return its index."""
        name = next(f"br{n}" for n in count() if f"br{n}" not in self._plan.interfaces[lan])
        netlink.link(
            "set" if name in dict(socket.if_nameindex()).values() else "add",
            kind="bridge",
            ifname=name,
            state="up",
            br_mcast_snooping=0,
            br_group_fwd_mask=_FORWARD_LINK_LOCAL,
        )
        return socket.if_nametoindex(name)

    @contextmanager
    def _netlink(self, node: str, action: str) -> Iterator[IPRoute]:
        with _explained(action), self.namespaces[node].entered(), IPRoute(groups=0) as netlink:
            yield netlink


def _bring_up(netlink: IPRoute, name: str, addresses: list[InterfaceAddress], **more: int) -> None:
    index = socket.if_nametoindex(name)
    netlink.link("set", index=index, state="up", **more)
    for each in addresses:
        address = {"address": str(each.ip), "prefixlen": each.network.prefixlen}
        netlink.addr("replace", index=index, flags=_NO_DAD if each.version == 6 else 0, **address)


def _point_to_point(netlink: IPRoute, name: str, ours: IPv4Address, theirs: IPv4Address) -> None:
    _bring_up(netlink, name, [])
    index = socket.if_nametoindex(name)
    netlink.addr("add", index=index, local=str(ours), address=str(theirs), prefixlen=32)


def _flags(kernel: socket.socket, name: str) -> int:
    """Return an interface's flags, or 0 if it is missing. pyroute2 is too slow for a large lab."""
    with suppress(OSError):
        return int(_IFREQ.unpack(ioctl(kernel, _SIOCGIFFLAGS, _IFREQ.pack(name.encode(), 0)))[1])
    return 0


def _sysctl(name: str, value: int) -> None:
    Path("/proc/sys/net", name).write_text(f"{value:d}")


@contextmanager
def _explained(action: str) -> Iterator[None]:
    """Turn a kernel error into a `Failure` that names the action and, if known, the fix."""
    try:
        yield
    except (NetlinkError, OSError) as error:
        code = error.errno if isinstance(error, OSError) else error.code
        cause = _FIXES.get(code) or os.strerror(code) if code else error
        raise Failure(f"cannot {action}: {cause}") from None


def _set_given_sysctl(sysctl: Sysctl, with_ipv6: Collection[str]) -> str | None:
    """Set one sysctl, or return why it was not set. The interfaces `with_ipv6` must keep IPv6."""
    if sysctl.path in _MACHINE_WIDE_SYSCTLS:
        return "it would change the whole machine"
    path = Path("/proc/sys", sysctl.path)
    disables_ipv6 = path.name == "disable_ipv6" and sysctl.value.strip() != "0"
    if disables_ipv6 and with_ipv6 and path.parent.name in ("all", "default", *with_ipv6):
        return "the node has IPv6 addresses; --no-ipv6 leaves out those that the lab derives"
    try:
        path.write_text(sysctl.value, encoding="utf-8")
    except OSError as error:
        return _SYSCTL_ERRORS.get(error.errno) or f"the kernel says: {error.strerror}"
    return None
