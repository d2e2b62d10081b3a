"""Sends (S, G) Joins toward the sources behind PIM routers on edges (RFC 7761, section 4.5.5).

A stream is joined for as long as it is wanted, at the neighbour that the route to its source names,
or at the winner of an Assert.
"""

from collections.abc import Callable, Iterator
from functools import partial

from lsrd.clock import Retry, SoftState
from lsrd.core.backlog import Backlog
from lsrd.core.by_group import ByGroup
from lsrd.core.host import periodic
from lsrd.core.protocol import RouterContext, Row
from lsrd.forwarding.entry import Address, Flow, InBranch
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.services.neighbors.pim_lan import PimLan
from lsrd.services.neighbors.service import Neighbors
from lsrd.services.pim.asserts import Asserts
from lsrd.services.pim.downstream import join_row
from lsrd.services.pim.messages import Join, JoinPrune, TreeName
from lsrd.services.pim.outbox import JoinPruneOutbox
from lsrd.services.pim.settings import PimSettings

_FIRST_RETRY, _ATTEMPTS = 0.5, 6
"""PIM has no acknowledgement, so a Join or a Prune is repeated while the data shows no effect."""
_SETTLING_TIME = 0.05
"""Seconds for which changes to a LAN's neighbours are gathered before its streams are reviewed."""
_ASSERT_DELAY = 0.2
"""Seconds for which an Assert's winner may yet lose. A Join would make a loser forward again."""
_WARNING_DELAY = 6.0
"""Seconds that a gateway may be no neighbour without a warning. Its Hello may take five."""


class Upstream:
    """The streams that this router joins on its edges. `edge_of` says where a stream is wanted."""

    def __init__(
        self,
        router: RouterContext,
        outbox: JoinPruneOutbox,
        asserts: Asserts,
        edge_of: Callable[[Flow], str | None],
    ) -> None:
        self._host = host = router.host
        self._settings = settings = router.settings.section_of(PimSettings)
        self._neighbors = router.get(Neighbors)
        self._outbox = outbox
        self._asserts = asserts
        self._edge_of = edge_of
        self._wanted: ByGroup[Flow, PimLan] = ByGroup()
        self._joined: dict[Flow, Neighbor] = {}
        self._retries: dict[Flow, Retry] = {}
        self._restarted: set[Neighbor] = set()
        self._settling: SoftState[str] = SoftState(host.clock, self._review_lan)
        self._contested: SoftState[Flow] = SoftState(host.clock, self._on_assert_settled)
        """The streams that have just had an Assert, and so get no Join for now."""
        self._unresolved: SoftState[Flow] = SoftState(host.clock, self._warn)
        self._warned: SoftState[PimLan] = SoftState(host.clock)
        self._to_update = Backlog(host.clock, self.update)
        self._to_refresh = Backlog(host.clock, self._refresh)
        self._to_rejoin = Backlog(host.clock, self._join)
        self._refreshes = periodic(host, lambda: settings.join_interval, self._refresh_all)

    def update(self, flow: Flow) -> None:
        """Derive a stream's upstream neighbour, and send a Join and a Prune if it has changed."""
        lan = self._neighbors.pim_lans.get((self._edge_of(flow) or "", flow.group.version))
        if lan:
            self._wanted[flow] = lan
        elif self._wanted.get(flow):
            del self._wanted[flow]
        gateway = lan and self._gateway(lan, flow.source)
        neighbor = self._neighbor_at(lan, gateway, flow) if lan and gateway else None
        if neighbor or not gateway:
            self._unresolved.drop(flow)
        elif flow not in self._unresolved:
            self._unresolved.hold(flow, _WARNING_DELAY)
        self._host.table.set_sender(flow, self._sender(lan, neighbor) if lan and neighbor else None)
        before = self._joined.get(flow)
        if neighbor is before or (neighbor and before and flow in self._contested):
            return
        if before:
            del self._joined[flow]
            self._prune(flow, before)
        if neighbor:
            self._joined[flow] = neighbor
            text = f"joining {flow} at {neighbor} as plain IP"
            self._host.report("join", text, action="sent", **_about(flow, neighbor), label=None)
            self._join(flow)
        if bool(self._joined) != self._refreshes.running:
            self._refreshes.run_if(bool(self._joined))

    def update_all(self) -> None:
        self._to_update.add(self._flows())

    def on_reload(self) -> None:
        self.update_all()
        self._refreshes.run_if(bool(self._joined))
        self._refresh_all()

    def on_neighbor(self, neighbor: Neighbor, change: Change | None) -> None:
        if change is Change.RESTARTED:
            self._restarted.add(neighbor)
        if neighbor.interface not in self._settling:
            self._settling.hold(neighbor.interface, _SETTLING_TIME)

    def on_assert_outcome(self, interface: str, flow: Flow) -> None:
        """Accept a stream from a new winner at once, but let the Assert settle before joining."""
        joined = self._joined.get(flow)
        if not (joined and joined.interface == interface):
            self.update(flow)
        elif self._asserts.winner(interface, flow):
            if flow not in self._contested:
                self._contested.hold(flow, _ASSERT_DELAY)
            self.update(flow)
        else:  # nobody may be forwarding now
            self._contested.drop(flow)
            self._on_assert_settled(flow)

    def on_overheard(self, target: Neighbor, message: JoinPrune) -> None:
        """Override each Prune by another router that could stop a stream which is joined here."""
        flows = [*message.rpt_prunes]
        for name in message.prunes:
            flows += self._wanted.of(name.group) if name.shared else [Flow(name.root, name.group)]
        for flow in flows:
            if self._joined.get(flow) is target:
                self._refresh(flow)

    def stop(self, keeps: Callable[[Flow], bool]) -> None:
        """Prune every stream but those that `keeps` accepts."""
        for flow, neighbor in self._joined.items():
            if not keeps(flow):
                self._outbox.prune(neighbor, TreeName(*flow))
        self._outbox.flush()

    def rows(self) -> Iterator[Row]:
        for flow in self._flows():
            interface = self._wanted[flow].interface
            if neighbor := self._joined.get(flow):
                yield join_row(interface, *flow, "sent", neighbor.hello.address)
            elif gateway := self._gateway(self._wanted[flow], flow.source):
                yield join_row(interface, *flow, "no-neighbor", gateway)

    def _flows(self) -> list[Flow]:
        return [flow for group in self._wanted.groups() for flow in self._wanted.of(group)]

    def _gateway(self, lan: PimLan, source: Address) -> Address | None:
        """Return the next hop to a source, or None if the source is on the LAN itself."""
        hops = [hop for hop in self._host.routes.lookup(source) if hop.interface == lan.interface]
        gateways = [hop.gateway for hop in hops if hop.gateway]
        interface = self._host.interfaces.get(lan.interface)
        subnets = (interface.addresses if lan.version == 4 else interface.ipv6) if interface else ()
        if (
            not gateways
            and len(lan.neighbors) == 1
            and not any(source in a.network for a in subnets)
        ):
            return next(iter(lan.neighbors))  # a route over a point-to-point link needs no gateway
        return next(filter(lan.owner_of, gateways), None) or next(iter(gateways), None)

    def _neighbor_at(self, lan: PimLan, gateway: Address, flow: Flow) -> Neighbor | None:
        """Return RPF'(S, G). A gateway that is in no Hello is recognised by its MAC."""
        if named := self._asserts.winner_to_join(lan.interface, flow) or lan.owner_of(gateway):
            return named
        mac = self._host.mac_of(lan.interface, gateway) if lan.neighbors else None
        return next((each for each in lan.neighbors.values() if each.mac == mac), None)

    def _sender(self, lan: PimLan, joined: Neighbor) -> InBranch | None:
        """Return the only sender from which to accept a stream, or None to accept any on the LAN.

        Another router of this domain, even one that has not been heard yet, may send the stream
        onto the LAN if its route to the source leads through the core. Such a copy must not enter
        the domain again. But several plain routers may change their forwarder at any time.
        """
        has_rivals = len(lan.neighbors) > 1 and not self._neighbors.on_link(lan.interface)
        return None if has_rivals else InBranch(joined.interface, joined.mac)

    def _on_assert_settled(self, flow: Flow) -> None:
        self.update(flow)
        self._refresh(flow)

    def _review_lan(self, interface: str) -> None:
        flows = [flow for flow in self._flows() if self._wanted[flow].interface == interface]
        restarted = {each for each in self._restarted if each.interface == interface}
        self._restarted -= restarted
        self._to_rejoin.add(flow for flow in flows if self._joined.get(flow) in restarted)
        self._to_update.add(flows)

    def _join(self, flow: Flow) -> None:
        if flow in self._joined:
            self._repeat(flow, partial(self._refresh, flow), until_data_flows=True)

    def _prune(self, flow: Flow, neighbor: Neighbor) -> None:
        self._stop_repeating(flow)
        lan = self._neighbors.pim_lans.get((neighbor.interface, flow.group.version))
        if lan and lan.neighbors.get(neighbor.hello.address) is not neighbor:
            return  # it has gone down
        self._host.report("prune", f"pruning {flow} at {neighbor}", **_about(flow, neighbor))
        send = partial(self._outbox.prune, neighbor, TreeName(*flow))
        if lan and len(lan.neighbors) == 1:
            self._repeat(flow, send, until_data_flows=False)
        else:  # data may go on for another router's sake
            send()

    def _repeat(self, flow: Flow, send: Callable[[], None], until_data_flows: bool) -> None:
        """Send a message, and send it again a few times until data flows, or until it stops."""
        counts: list[int] = []

        def attempt() -> None:
            counts.append(self._host.table.plane.counters(flow).packets)
            is_flowing = len(counts) > 1 and counts[-1] > 0 and counts[-1] != counts[-2]
            has_worked = len(counts) > 1 and is_flowing == until_data_flows
            if has_worked or len(counts) == _ATTEMPTS:
                self._stop_repeating(flow)
            if not has_worked:
                send()

        self._stop_repeating(flow)
        retry = self._retries[flow] = Retry(self._host.clock, attempt)
        retry.start(_FIRST_RETRY, self._settings.join_interval)

    def _stop_repeating(self, flow: Flow) -> None:
        if retry := self._retries.pop(flow, None):
            retry.stop()

    def _refresh_all(self) -> None:
        self._to_refresh.add(self._joined)

    def _refresh(self, flow: Flow) -> None:
        if (neighbor := self._joined.get(flow)) and flow not in self._contested:
            self._outbox.join(neighbor, Join(TreeName(*flow)))

    def _warn(self, flow: Flow) -> None:
        if (lan := self._wanted[flow]) not in self._warned:
            self._warned.hold(lan, 60.0)
            gateway = self._gateway(lan, flow.source)
            why = f"its gateway {gateway} on {lan.interface} is not a PIM neighbour"
            self._host.warn("next-hop", f"{flow} cannot be joined: {why}", address=flow.source)


def _about(flow: Flow, neighbor: Neighbor) -> dict[str, object]:
    return flow._asdict() | neighbor.about
