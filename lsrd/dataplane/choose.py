"""Opens the data plane that was asked for, or the best one that can run here."""

import asyncio
import logging
import socket

from lsrd.dataplane import kernel_routes, shaper, sockets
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
    """The plane, and why that one. The caller must be the namespace's only daemon."""
    why = "the config asks for it"
    if kind != "raw":
        try:
            plane = await EbpfPlane.open(listener, limits)
        except Failure as failure:
            why = f"eBPF cannot run: {failure}"
            if kind == "ebpf":
                raise Failure(f"{why}, or set `dataplane: raw`") from None
        else:
            await _make_way(with_the_program=False)
            return plane, why if kind == "ebpf" else "the fastest"
    await _make_way(with_the_program=hooks.has_hatch())
    return RawPlane(listener, limits), why


async def remove_stale_state() -> bool:
    """Of a daemon that has gone. True if there were any."""
    return any(
        [await hooks.remove_all(), await kernel_routes.remove_all(), await shaper.remove_all()]
    )


async def _make_way(with_the_program: bool) -> None:
    try:
        if any([with_the_program and await hooks.remove_all(), await kernel_routes.remove_all()]):
            log.info("removed what an earlier daemon left")
    except PermissionError:
        raise Failure(
            "an earlier daemon has left its forwarding in the kernel, which would double every"
            " packet; remove it with `sudo lsrd cleanup`"
        ) from None


def raw_plane_problem() -> str | None:
    try:
        sockets.check_permission()
    except Failure as failure:
        return str(failure)
    return None


def hook_problem() -> str | None:
    """Name whatever may keep frames from the eBPF plane of this namespace's daemon."""

    async def find() -> list[str]:
        return [
            f"on {socket.if_indextoname(index)}, {each} {hooks.RUNS_FIRST}"
            for index in await hooks.hooked_programs()
            for each in await hooks.hooks_ahead(index)
        ]

    return "; ".join(asyncio.run(find())) or None


def ebpf_plane_problem() -> str | None:
    """Why the kernel will not take the program, and the fix. Nothing is attached."""
    try:
        maps.load(PlaneLimits(entries=1, branches=1)).close()
    except Failure as failure:
        return str(failure)
    return None
