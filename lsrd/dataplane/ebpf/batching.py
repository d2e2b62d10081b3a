"""Sets interfaces up for batching, and finds those that cannot take batches.

An edge gathers packets by its own GRO, or if it is a veth by the `Gatherer`. A core link passes
batches if its `gso_max_segs` is not 1, since the kernel otherwise segments them as they leave. It
segments only after the link's qdisc and filters, which would treat a batch as one packet. So for a
link that has any, the program is told to cut each batch before it makes the copies.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pyroute2 import NetlinkError

from lsrd.dataplane.ebpf import hooks, offloads
from lsrd.dataplane.ebpf.gatherer import Gatherer
from lsrd.dataplane.ebpf.libbpf import Program
from lsrd.dataplane.ebpf.maps import KernelTable
from lsrd.dataplane.netlink import open_netlink
from lsrd.forwarding.entry import LOCAL, Mac, Role

_INGRESS = 0xFFFFFFF1


class BatchingLinks:
    """Turns gathering and batches on or off for each hooked interface, as its link allows."""

    def __init__(
        self,
        program: Program,
        reflect: Program,
        table: KernelTable,
        hooked: dict[str, hooks.HookedInterface],
    ) -> None:
        self._program = program
        self._table = table
        self._hooked = hooked
        self._gatherer = Gatherer(table, program, reflect)
        self.takers: Mapping[str, Mac] | None = None
        """The neighbour that takes batches on each core link, or None while batching is off."""
        self.not_gathering: dict[str, str | None] = {}
        """For each edge, why it gathers no packets, or None if it does."""
        self.not_sending: dict[str, str | None] = {}
        """For each interface, why it gets single packets, or None if it gets batches."""

    async def apply(self, takers: Mapping[str, Mac] | None) -> None:
        """Look at every link again, and change its settings if need be."""
        was_off, self.takers = self.takers is None, takers
        is_gathering = (
            each.original.changed & offloads.GATHERING for each in self._hooked.values()
        )
        is_left_on = any(is_gathering) or hooks.has_device(hooks.GATHERER)  # by a killed daemon
        if was_off and takers is None and not is_left_on:
            return
        not_gathering, not_sending, queued, veth_edges = {}, {}, [], []
        async with open_netlink() as netlink:
            with_qdiscs = await _with_added_qdiscs(netlink)
            for name in self._hooked.keys() - {LOCAL}:
                port = self._hooked[name].port
                with suppress(OSError, NetlinkError):  # the interface has gone
                    (link,) = await netlink.link("get", index=port.index)
                    why = None
                    if takers is not None:
                        why = await _traffic_control(netlink, port.index, with_qdiscs)
                    queued += [name] if why else []
                    if port.role is Role.CORE:
                        why = await self._set_core(netlink, name, link, why)
                    elif offloads.is_veth(link):
                        veth_edges.append(name)
                    else:
                        not_gathering[name] = await self._set_gro(netlink, name, port.index)
                    not_sending[name] = why
        await self._gatherer.serve([] if takers is None else veth_edges)
        not_gathering |= dict.fromkeys(veth_edges, self._gatherer.problem)
        self.not_gathering, self.not_sending = not_gathering, not_sending
        self._table.set_unbatched(queued)

    async def _set_core(self, netlink: Any, name: str, link: Any, why: str | None) -> str | None:
        """Let a core link pass batches unless there is a reason against it. Return that reason."""
        original = self._hooked[name].original.gso_max_segs
        why = why or await _path_problem(netlink, link, (self.takers or {}).get(name))
        if link.get("IFLA_GSO_MAX_SEGS") != (limit := 1 if why else original):
            await netlink.link("set", index=link["index"], gso_max_segs=limit)
        return why or ("its gso_max_segs is 1" if original == 1 else None)

    async def _set_gro(self, netlink: Any, name: str, index: int) -> str | None:
        """Turn an edge's GRO on or off. Return why it cannot be turned on, if so."""
        changed = self._hooked[name].original.changed
        if self.takers is None:
            offloads.restore(index, changed & offloads.GATHERING)
            await self._record(netlink, name, changed - offloads.GATHERING)
            return None
        try:
            missing = offloads.gathering_to_turn_on(index)
            await self._record(netlink, name, changed | missing)  # first, in case of a crash
            offloads.change(index, missing)
        except OSError as error:
            return f"GRO cannot be turned on: {error.strerror}"
        return None

    async def _record(self, netlink: Any, name: str, changed: frozenset[str]) -> None:
        port, before = self._hooked[name]
        if changed != before.changed:
            original = before._replace(changed=changed)
            await hooks.record(netlink, port.index, self._program, original)
            self._hooked[name] = hooks.HookedInterface(port, original)


async def _with_added_qdiscs(netlink: Any) -> set[int]:
    """Return the interfaces that have an egress qdisc besides the default, which has no handle."""
    qdiscs = await netlink.get_qdiscs()
    return {each["index"] async for each in qdiscs if each["handle"] and each["parent"] != _INGRESS}


async def _traffic_control(netlink: Any, index: int, with_qdiscs: set[int]) -> str | None:
    """Describe what would queue, delay or drop a batch as if it were one packet, if anything."""
    if index in with_qdiscs:
        return "it is shaped or impaired by a qdisc"
    if await hooks.has_egress_actions(netlink, index):
        return "it has an egress filter, as an impaired link does"
    return None


async def _path_problem(netlink: Any, link: Any, taker: Mac | None) -> str | None:
    """Return why a labelled batch might not reach a router that takes it, or None if it will.

    Nothing but lsrd can segment such a batch. So the link must be a veth whose other end is the
    neighbour's own interface, and not a bridge that may lead on to a card.
    """
    if not offloads.is_veth(link):
        return "it is not a veth"
    if taker is None:
        return "no neighbour there takes batches"
    namespace = link.get("IFLA_LINK_NETNSID")
    place = {} if namespace is None else {"if_netnsid": namespace}
    try:
        (peer,) = await netlink.link("get", index=link.get("IFLA_LINK"), **place)
    except NetlinkError:
        return "the daemon may not look at the veth's other end"
    if peer.get("IFLA_MASTER") or peer.get("IFLA_ADDRESS") != taker.hex(":"):
        return "the veth leads to a bridge or another device, and not straight to the neighbour"
    return None
