"""Being the BLAC: arbitrating labels, and leasing them."""

from collections import Counter
from collections.abc import Callable, Iterable
from ipaddress import IPv4Address
from zlib import crc32

from lsrd.clock import SoftState
from lsrd.core.batch import Batch
from lsrd.core.host import Host
from lsrd.core.quota import Quota, peer_client
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import LIMITED_BROADCAST, Flow, Space
from lsrd.forwarding.labels import LabelPool
from lsrd.services.blac.messages import Assignment, Binding, Release, space_of
from lsrd.services.blac.settings import BlacSettings


class LabelAssigner:
    """One term of office. It begins with the bindings that this router already knows."""

    def __init__(
        self,
        host: Host,
        settings: BlacSettings,
        known: Iterable[Binding],
        announce: Callable[[Assignment | Release], None],
    ) -> None:
        self._host = host
        self._settings = settings
        self._announce = announce
        self._pools: dict[Space, LabelPool[Flow]] = {
            Space.BROADCAST: LabelPool(host.clock, settings.broadcast_labels),
            Space.MULTICAST: LabelPool(host.clock, settings.multicast_labels),
        }
        self._leases: SoftState[Flow] = SoftState(host.clock, self._end_lease)
        self._holders: dict[Flow, IPv4Address] = {}
        self._held: Counter[IPv4Address] = Counter()
        self._room: Quota[Flow] = Quota(lambda: settings.max_labels, "blac.max-labels")
        self._answers: Batch[Binding, bool] = Batch(
            host.clock, self._answer, lambda: settings.delayed_response
        )
        for flow, label in known:
            if self._pools[space_of(flow)].reserve(flow, label):
                self._leases.hold(flow, settings.lease)
                self._room.take(flow, None)

    def request(self, ingress: IPv4Address, wish: Binding) -> None:
        flow = wish.flow
        pool = self._pools[space_of(flow)]
        if flow not in self._holders and not self._has_room(ingress, flow):
            return
        pool.reserve(flow, wish.label)
        # Searching from a hash, two BLACs that cannot hear each other rarely pick one label.
        label = pool.take(flow, start=crc32(flow.source.packed + flow.group.packed))
        if label is None:
            self._room.release(flow)
            space = space_of(flow)
            why = f"no {space} label is free for {flow}; widen blac.{space}-labels"
            self._host.refuse(Drop.NO_LABEL, why)
            return
        if flow not in self._holders:
            self._holders[flow] = ingress
            self._held[ingress] += 1
            text = f"assigned label {label} to {flow} for {ingress}"
            about = {**flow._asdict(), "label": label, "ingress": ingress}
            self._host.report("label", text, action="assigned", **about)
        self._leases.hold(flow, self._settings.lease)
        self._answers.put(Binding(flow, label), True)
        if wish.label != label and (owner := pool.owner_of(wish.label)):
            # Routers near that ingress have the label wrong too.
            self._answers.put(Binding(owner, wish.label), True)

    def release(self, binding: Binding) -> None:
        if self._pools[space_of(binding.flow)].label_of(binding.flow) == binding.label:
            self._leases.drop(binding.flow)
            self._end_lease(binding.flow)
        else:  # a repeat, so the first answer was lost
            self._answers.put(binding, False)

    @property
    def labels_in_use(self) -> int:
        return sum(map(len, self._pools.values()))

    def flush(self) -> None:
        self._answers.flush()

    def resign(self) -> None:
        self._answers.cancel()
        self._leases.clear()

    def _has_room(self, ingress: IPv4Address, flow: Flow) -> bool:
        if self._held[ingress] >= self._settings.max_labels_per_ingress:
            why = f"{ingress} gets no label for {flow}; raise blac.max-labels-per-ingress"
        elif not self._room.take(flow, peer_client(ingress)):
            why = self._room.refusal(f"a label of {flow}", peer_client(ingress))
        else:
            return True
        self._host.refuse(Drop.NO_LABEL, why)
        return False

    def _end_lease(self, flow: Flow) -> None:
        pool = self._pools[space_of(flow)]
        label = pool.label_of(flow)
        assert label is not None
        # A packet still on its way can teach a router the label again, for one more lease.
        pool.free(flow, rest=2 * self._settings.lease)
        self._room.release(flow)
        if ingress := self._holders.pop(flow, None):
            self._held[ingress] -= 1
            if not self._held[ingress]:
                del self._held[ingress]
        about = {**flow._asdict(), "label": label, "ingress": ingress}
        self._host.report("label", f"released label {label} of {flow}", action="released", **about)
        self._answers.put(Binding(flow, label), False)

    def _answer(self, answers: dict[Binding, bool]) -> None:
        us = self._host.router_id
        if released := tuple(binding for binding, held in answers.items() if not held):
            self._announce(Release(us, LIMITED_BROADCAST, released))
        if assigned := tuple(binding for binding, held in answers.items() if held):
            self._announce(Assignment(us, LIMITED_BROADCAST, self._settings.lease, assigned))
