"""Assigns and releases domain-wide labels, on the one router that is currently the BLAC.

It answers the ingress routers' Requests and Releases, and leases each label for a limited time.
Answers are collected into batches, which the BLAC paper calls a delayed response, and then flooded
to all routers.

The BLAC (Broadcast Label Assignment Center) is the router elected to assign domain-wide labels.
"""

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
    """The BLAC's label pools and leases, from its election until it resigns.

    It starts from the `known` bindings, so that running streams keep their labels.
    """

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
        self._ingress_of: dict[Flow, IPv4Address] = {}
        self._label_counts: Counter[IPv4Address] = Counter()
        self._quota: Quota[Flow] = Quota(lambda: settings.max_labels, "blac.max-labels")
        self._answers: Batch[Binding, bool] = Batch(
            host.clock, self._answer, lambda: settings.delayed_response
        )
        for flow, label in known:
            if self._pools[space_of(flow)].reserve(flow, label):
                self._leases.hold(flow, settings.lease)
                self._quota.take(flow, None)

    def request(self, ingress: IPv4Address, requested: Binding) -> None:
        """Assign a label to a flow, or renew its lease.

        The requested label is granted if it is free.
        """
        flow = requested.flow
        pool = self._pools[space_of(flow)]
        if flow not in self._ingress_of and not self._has_room(ingress, flow):
            return
        pool.reserve(flow, requested.label)
        # Search from a hash of the flow, so that two BLACs in a partitioned network rarely pick the
        # same label.
        label = pool.take(flow, start=crc32(flow.source.packed + flow.group.packed))
        if label is None:
            self._quota.release(flow)
            space = space_of(flow)
            why = f"no {space} label is free for {flow}; widen blac.{space}-labels"
            self._host.refuse(Drop.NO_LABEL, why)
            return
        if flow not in self._ingress_of:
            self._ingress_of[flow] = ingress
            self._label_counts[ingress] += 1
            text = f"assigned label {label} to {flow} for {ingress}"
            about = {**flow._asdict(), "label": label, "ingress": ingress}
            self._host.report("label", text, action="assigned", **about)
        self._leases.hold(flow, self._settings.lease)
        self._answers.put(Binding(flow, label), True)
        if requested.label != label and (owner := pool.owner_of(requested.label)):
            # Announce the label's real owner, since routers near that ingress have it wrong too.
            self._answers.put(Binding(owner, requested.label), True)

    def release(self, binding: Binding) -> None:
        """Free a label at its ingress's request, and announce that."""
        if self._pools[space_of(binding.flow)].label_of(binding.flow) == binding.label:
            self._leases.drop(binding.flow)
            self._end_lease(binding.flow)
        else:  # a retransmission, so the first answer was lost
            self._answers.put(binding, False)

    @property
    def labels_in_use(self) -> int:
        """The number of labels that are leased or in hold-down."""
        return sum(map(len, self._pools.values()))

    def flush(self) -> None:
        """Send the answers that are still batched, because the router is stopping."""
        self._answers.flush()

    def resign(self) -> None:
        """Stop acting as the BLAC. Nothing is announced, so other routers keep their bindings."""
        self._answers.cancel()
        self._leases.clear()

    def _has_room(self, ingress: IPv4Address, flow: Flow) -> bool:
        if self._label_counts[ingress] >= self._settings.max_labels_per_ingress:
            why = f"{ingress} gets no label for {flow}; raise blac.max-labels-per-ingress"
        elif not self._quota.take(flow, peer_client(ingress)):
            why = self._quota.refusal(f"a label of {flow}", peer_client(ingress))
        else:
            return True
        self._host.refuse(Drop.NO_LABEL, why)
        return False

    def _end_lease(self, flow: Flow) -> None:
        pool = self._pools[space_of(flow)]
        label = pool.label_of(flow)
        assert label is not None
        # A packet in flight can make a router learn the label again, for one more lease.
        pool.free(flow, rest=2 * self._settings.lease)
        self._quota.release(flow)
        if ingress := self._ingress_of.pop(flow, None):
            self._label_counts[ingress] -= 1
            if not self._label_counts[ingress]:
                del self._label_counts[ingress]
        about = {**flow._asdict(), "label": label, "ingress": ingress}
        self._host.report("label", f"released label {label} of {flow}", action="released", **about)
        self._answers.put(Binding(flow, label), False)

    def _answer(self, answers: dict[Binding, bool]) -> None:
        us = self._host.router_id
        if released := tuple(each for each, is_assigned in answers.items() if not is_assigned):
            self._announce(Release(us, LIMITED_BROADCAST, released))
        if assigned := tuple(each for each, is_assigned in answers.items() if is_assigned):
            self._announce(Assignment(us, LIMITED_BROADCAST, self._settings.lease, assigned))
