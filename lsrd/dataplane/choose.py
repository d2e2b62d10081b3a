"""Opens the data plane that the config names, or else the fastest one that can run here.

This module also removes what a dead daemon left in the kernel, for `lsrd cleanup`, and tells `lsrd
doctor` why a plane cannot run.
"""

import asyncio
import logging
import socket

from lsrd.dataplane import kernel_routes, local_sockets, shaper, sockets
from lsrd.dataplane.ebpf import hooks, maps
from lsrd.dataplane.ebpf.plane import EbpfPlane
from lsrd.dataplane.live import LivePlane
from lsrd.dataplane.raw import RawPlane
from lsrd.errors import Failure
from lsrd.forwarding.plane import PlaneLimits, PlaneListener

log = logging.getLogger("lsrd.dataplane")


async def open_plane(
    kind: str, listener: PlaneListener, limits: PlaneLimits
) -> tuple[LivePlane, str]:
    """Return an open plane, and the reason for choosing it.

    The caller must be the only daemon in its network namespace.
    """
    why = "the config asks for it"
    if kind != "raw":
        try:
            plane = await EbpfPlane.open(listener, limits)
        except Failure as failure:
            why = f"eBPF cannot run: {failure}"
            if kind == "ebpf":
                raise Failure(f"{why}, or set `dataplane: raw`") from None
        else:
            await _remove_old_forwarding(with_program=False)
            return plane, why if kind == "ebpf" else "the fastest"
    await _remove_old_forwarding(with_program=hooks.has_punt_device())
    return RawPlane(listener, limits), why


async def remove_stale_state() -> bool:
    """Remove a dead daemon's filters, routes and qdiscs. Tell whether there were any."""
    found = [await hooks.remove_all(), await kernel_routes.remove_all(), await shaper.remove_all()]
    return await local_sockets.remove_fallback_routes() or any(found)


async def _remove_old_forwarding(with_program: bool) -> None:
    """Remove the previous daemon's kernel routes, and if asked its eBPF program too."""
    try:
        if any([with_program and await hooks.remove_all(), await kernel_routes.remove_all()]):
            log.info("removed what an earlier daemon left")
    except PermissionError:
        raise Failure(
            "an earlier daemon has left its forwarding in the kernel, which would double every"
            " packet; remove it with `sudo lsrd cleanup`"
        ) from None


def raw_plane_problem() -> str | None:
    """Return why the raw plane cannot run and how to fix that, or None if it can."""
    try:
        sockets.check_permission()
    except Failure as failure:
        return str(failure)
    return None


def hook_problem() -> str | None:
    """Name the programs and filters that may keep frames from this namespace's eBPF plane."""

    async def find() -> list[str]:
        return [
            f"on {socket.if_indextoname(index)}, {each} {hooks.RUNS_FIRST}"
            for index in await hooks.hooked_programs()
            for each in await hooks.hooks_ahead(index)
        ]

    return "; ".join(asyncio.run(find())) or None


def ebpf_plane_problem() -> str | None:
    """Return why the kernel refuses the eBPF program and how to fix that, or None if it loads.

    The program is not attached to anything.
    """
    try:
        maps.load(PlaneLimits(entries=1, branches=1)).close()
    except Failure as failure:
        return str(failure)
    return None
