"""Installs unicast LSPs as routes of Linux's own MPLS, for `ldp.forwarding: kernel`.

`KernelMpls` wraps the eBPF or the raw plane, which goes on forwarding everything else.
"""

import socket
from dataclasses import replace
from pathlib import Path
from typing import Any

from lsrd.dataplane.kernel_routes import MPLS_SYSCTLS, KernelRoutes
from lsrd.dataplane.live import LivePlane
from lsrd.dataplane.netlink import primary_name
from lsrd.dataplane.raw import RawPlane
from lsrd.errors import Failure
from lsrd.forwarding.entry import (
    IPV4_NULL,
    LAST_LABEL,
    POPS,
    Action,
    Branch,
    Entry,
    Label,
    Port,
    Prefix,
    Role,
    Space,
    TreeId,
)

_LOOPBACK = 1


class KernelMpls:
    """A `LivePlane` that wraps another. The kernel keeps no counters for the LSPs that it takes."""

    def __init__(self, plane: LivePlane) -> None:
        if not MPLS_SYSCTLS.is_dir():
            fix = "`sudo modprobe -a mpls_router mpls_iptunnel`, or leave out ldp.forwarding"
            raise Failure(f"this kernel has no MPLS; {fix}")
        self._plane = plane
        self._routes = KernelRoutes()
        self._indexes: dict[str, int] = {}
        self._original: dict[Path, str] = {}
        self._set(MPLS_SYSCTLS / "platform_labels", LAST_LABEL)
        self._set(MPLS_SYSCTLS / "conf/lo/input", 1)
        # The raw plane gets only copies of frames, so the kernel pops label 0 as well.
        if isinstance(plane, RawPlane):
            plane.adds_blackholes = False
            plane.install(Entry(Label(Space.UNICAST, IPV4_NULL), None, action=Action.ROUTE))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._plane, name)

    async def attach(self, port: Port) -> None:
        self._indexes[port.name] = port.index
        is_core = port.role is Role.CORE
        self._set(MPLS_SYSCTLS / "conf" / primary_name(port.name) / "input", int(is_core))
        self._routes.add_rule(port.name)
        await self._plane.attach(port)

    async def detach(self, name: str) -> None:
        self._routes.remove_rule(name)
        self._restore(MPLS_SYSCTLS / "conf" / primary_name(name) / "input")
        await self._plane.detach(name)

    async def close(self) -> None:
        await self._withdraw()
        await self._plane.close()

    async def close_for_restart(self) -> None:
        """Remove the kernel's LSPs even for a restart, since they end with the LDP sessions."""
        await self._withdraw()
        await self._plane.close_for_restart()

    def install(self, entry: Entry) -> None:
        branch = entry.branches[0] if len(entry.branches) == 1 else None
        if isinstance(entry.id, Prefix):
            self._routes.put(entry.id, **self._push(branch) if branch else {"type": "throw"})
            entry = replace(entry, branches=(), action=Action.ROUTE) if branch else entry
        elif isinstance(entry.id, Label) and _is_an_lsp(entry):
            self._routes.put(entry.id, **self._swap(branch) if branch else {"oif": _LOOPBACK})
            # The branch stays for frames with a Router Alert, which the kernel would drop.
            entry = replace(entry, action=Action.ROUTE)
        self._plane.install(entry)

    def remove(self, tree: TreeId) -> None:
        if isinstance(tree, Prefix | Label):
            self._routes.remove(tree)
        self._plane.remove(tree)

    async def _withdraw(self) -> None:
        """Remove lsrd's routes, and restore the sysctls."""
        await self._routes.close()
        for path in list(self._original):
            self._restore(path)

    def _push(self, branch: Branch) -> dict[str, Any]:
        """Return pyroute2's arguments for an IP route that pushes a branch's labels."""
        next_hop = {"oif": self._indexes[branch.interface], "gateway": str(branch.gateway)}
        labels = "/".join(map(str, branch.labels))
        return next_hop | ({"encap": {"type": "mpls", "labels": labels}} if labels else {})

    def _swap(self, branch: Branch) -> dict[str, Any]:
        """Return pyroute2's arguments for an MPLS route that swaps or pops as a branch does."""
        via = {"family": socket.AF_INET, "addr": str(branch.gateway)}
        next_hop = {"oif": self._indexes[branch.interface], "via": via}
        return next_hop | ({"newdst": list(branch.labels)} if branch.labels else {})

    def _set(self, path: Path, value: int) -> None:
        self._original.setdefault(path, path.read_text())
        path.write_text(str(value))

    def _restore(self, path: Path) -> None:
        if (value := self._original.pop(path, None)) and path.exists():
            path.write_text(value)


def _is_an_lsp(entry: Entry) -> bool:
    """Tell whether the kernel can execute an entry.

    It has no RPF check, and makes only one copy.
    """
    if entry.accepts is not None or entry.group is not None:
        return False
    return entry.action in POPS or [bool(each.gateway) for each in entry.branches] == [True]
