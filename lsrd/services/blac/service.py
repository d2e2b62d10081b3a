"""Runs the BLAC protocol on one router, and tells the flooding modes when a stream's labels change.

The service dispatches received messages to the protocol's parts: the election, the table of
bindings, the ingress, and the label assigner if this router is the BLAC.

The BLAC (Broadcast Label Assignment Center) is the router elected to assign domain-wide labels.
"""

from collections.abc import Callable
from ipaddress import IPv4Address

from lsrd.core.backlog import Backlog
from lsrd.core.host import Interface
from lsrd.core.message import Message
from lsrd.core.protocol import RouterContext, RoutingProtocol, Row
from lsrd.core.quota import peer_client
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import LIMITED_BROADCAST, Flow, Mac, Space
from lsrd.services.blac.assigner import LabelAssigner
from lsrd.services.blac.bindings import Bindings
from lsrd.services.blac.election import Election
from lsrd.services.blac.ingress import Ingress
from lsrd.services.blac.messages import Assignment, Binding, BlacAddress, Release, Request, space_of
from lsrd.services.blac.relay import Relay
from lsrd.services.blac.settings import BlacSettings
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.services.neighbors.service import Neighbors
from lsrd.services.nexthops.service import NextHops


class Blac(RoutingProtocol):
    """The BLAC protocol, which every router runs whether or not it is the BLAC."""

    name = "blac"
    settings_type = BlacSettings

    def __init__(self, router: RouterContext) -> None:
        self.settings = settings = router.settings.section_of(BlacSettings)
        self._host = host = router.host
        self._neighbors = neighbors = router.get(Neighbors)
        self._relay = Relay(host, neighbors)
        self._election = Election(host, settings, self._relay, self._on_election, self._age)
        self._assigner: LabelAssigner | None = None
        self._ranges = settings.broadcast_labels, settings.multicast_labels
        self._subscribers: dict[Space, Callable[[Flow], None]] = {}
        self.bindings = Bindings(host, settings, self._on_binding)
        self.ingress = Ingress(
            host, settings, router.get(NextHops), self.bindings, self._to_blac, self._notify_mode
        )
        self._expired = Backlog(host.clock, self._forget)
        neighbors.subscribe(self._on_neighbor)

    @property
    def address(self) -> IPv4Address | None:
        """The BLAC's router id, or None while there is no BLAC."""
        return self._election.blac

    @property
    def allocations(self) -> int:
        """The number of streams that enter here. On the BLAC, the labels in use are added."""
        return len(self.ingress) + (self._assigner.labels_in_use if self._assigner else 0)

    @property
    def labels(self) -> int:
        """The number of labels that this router knows.

        On the BLAC it includes those in hold-down.
        """
        return max(len(self.bindings), self._assigner.labels_in_use if self._assigner else 0)

    def subscribe(self, space: Space, changed: Callable[[Flow], None]) -> None:
        """Call `changed` whenever a flow of this label space gains or loses a label.

        It is also called when the flow starts or stops entering the domain at this router.
        """
        self._subscribers[space] = changed

    def start(self) -> None:
        self._election.configure()

    def stop(self) -> None:
        self.ingress.release_all()
        if self._assigner:
            self._assigner.flush()

    def on_reload(self) -> None:
        ranges = self.settings.broadcast_labels, self.settings.multicast_labels
        if ranges != self._ranges:
            self._ranges = ranges
            self._resign()
        self._election.configure()

    def on_message(self, interface: Interface, mac: Mac, message: Message) -> None:
        sender = self._neighbors.sender(interface.name, mac)
        assert sender, "the router lets LSR messages through only from LSRs"
        match message:
            case BlacAddress():
                self._election.on_address(sender, message)
            case Assignment() | Release() if message.destination == LIMITED_BROADCAST:
                from_blac = message.origin == self._election.stored_address
                is_sure = mac == sender.mac or self._neighbors.is_point_to_point(interface.name)
                if from_blac and is_sure and self._relay.passes_rpf(message, sender):
                    self._on_answer(message, sender)
            case Assignment():
                for binding in message.bindings:
                    self.bindings.learn(binding, message.lease, peer_client(sender.id))
            case Request() | Release() if message.destination == self._host.router_id:
                self._as_blac(message)
            case Request() | Release():
                self._relay.toward_destination(message, sender)

    def status_fields(self) -> Row:
        return {"blac": self.address and str(self.address)}

    def _to_blac(self, kind: type[Request | Release], bindings: tuple[Binding, ...]) -> None:
        if blac := self._election.blac:  # otherwise they are resent after the election
            message = kind(self._host.router_id, blac, bindings)
            if blac == self._host.router_id:
                self._as_blac(message)
            else:
                self._relay.toward_destination(message)

    def _as_blac(self, message: Request | Release) -> None:
        if self._election.stored_address != self._host.router_id:
            self._host.table.count(Drop.NO_LABEL)
            return
        if self._assigner is None:
            rows = sorted(self.bindings, key=lambda row: not row.assigned)
            known = [row.binding for row in rows]
            self._assigner = LabelAssigner(self._host, self.settings, known, self._on_answer)
        for binding in message.bindings:
            if isinstance(message, Request):
                self._assigner.request(message.origin, binding)
            else:
                self._assigner.release(binding)

    def _on_answer(self, message: Assignment | Release, sender: Neighbor | None = None) -> None:
        # Flood the message first, so that it travels ahead of the held packets that it releases.
        self._relay.flood(message, sender)
        for binding in message.bindings:
            if isinstance(message, Assignment):
                self.bindings.assign(binding, message.lease)
                self.ingress.on_assigned(binding.flow, message.lease)
            elif self._in_use(binding):  # the label is in hold-down, so a Request gets it back
                self.ingress.request(binding.flow)
            else:
                self.bindings.remove(binding)
                self.ingress.on_released(binding.flow)

    def _in_use(self, binding: Binding) -> bool:
        return self.ingress.label(binding.flow) == binding.label

    def _age(self, seconds: float) -> None:
        self._expired.add(self.bindings.age(seconds))

    def _forget(self, binding: Binding) -> None:
        if self.bindings.has_expired(binding) and not self._in_use(binding):
            self.bindings.remove(binding)

    def _on_binding(self, flow: Flow) -> None:
        if flow in self.ingress and self.ingress.label(flow) is None:  # another flow got its label
            self.ingress.request(flow)
        self._notify_mode(flow)

    def _notify_mode(self, flow: Flow) -> None:
        if changed := self._subscribers.get(space_of(flow)):
            changed(flow)

    def _on_election(self) -> None:
        if self._election.blac is None:
            self._resign()
        else:
            self.ingress.renew_all()

    def _resign(self) -> None:
        if self._assigner:
            self._assigner.resign()
            self._assigner = None

    def _on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        """Send the BLAC's address and the assigned bindings to a new or restarted neighbour."""
        if change in (Change.UP, Change.RESTARTED) and neighbor.floods:
            self._election.introduce(neighbor)
            if known := tuple(row.binding for row in self.bindings if row.assigned):
                lease = max(self.settings.lease, *map(self.bindings.remaining, self.bindings))
                assignment = Assignment(self._host.router_id, neighbor.id, lease, known)
                self._relay.tell(neighbor, assignment)
