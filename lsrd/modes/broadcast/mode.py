"""Implements mode `broadcast`, which carries UDP broadcasts across the MPLS domain.

The mode tells the data plane to forward the ports in `broadcast.ports`, and keeps a flooded tree
for each source. Two optional rules, reverse path broadcasting (RPB) and extended RPF, send fewer
copies. For these, each router tells its neighbours its route to the source in a Reverse_Path
message.
"""

from collections.abc import Callable, Iterable, Mapping
from random import Random

from lsrd.core.host import Interface, periodic
from lsrd.core.message import Message
from lsrd.core.protocol import Row
from lsrd.forwarding.entry import Flow, Mac, Space
from lsrd.modes.broadcast.messages import ReversePath
from lsrd.modes.broadcast.settings import BroadcastSettings
from lsrd.modes.broadcast.tree import BroadcastTree, PathOutbox
from lsrd.trees.flooding.mode import FloodMode
from lsrd.trees.mode import NEEDS_BLAC, Keys, Services


class BroadcastMode(FloodMode[BroadcastTree]):
    name = "broadcast"
    space = Space.BROADCAST
    settings_type = BroadcastSettings
    range_type = None
    default_groups = ("255.255.255.255/32",)
    carries_broadcasts = floods_packets = True

    @classmethod
    def trial_config(cls, random: Random, group_range: Keys) -> Keys:
        return {cls.name: {"forwarding": random.choice(["rpf", "rpb", "extended-rpf"])}}

    @classmethod
    def sends_off_tree(cls, section: Keys) -> bool:
        return section.get("forwarding") != "extended-rpf"

    def __init__(self, services: Services, settings: BroadcastSettings) -> None:
        super().__init__(services, settings)
        host = services.host
        self._settings = settings
        self._outbox = PathOutbox(host, settings)
        self._advertise_timer = periodic(host, lambda: settings.path_interval, self._advertise)

    def start(self) -> None:
        super().start()
        self.services.host.table.plane.set_broadcast_ports(self._settings.ports)
        self._advertise_timer.run_if(self._settings.forwarding != "rpf")

    def on_reload(self) -> None:
        super().on_reload()
        self.start()

    def open_tree(self, flow: Flow) -> BroadcastTree:
        return BroadcastTree(self, self._settings, self._outbox, flow)

    def lans_for(self, flow: Flow) -> Iterable[str]:
        """Return the edges that `allow-joins` lets broadcasts reach, since no host joins them."""
        refusal = self.services.membership.policy.join_refusal
        return [lan for lan in super().lans_for(flow) if not refusal(lan, flow.group)]

    def on_message(self, interface: Interface, mac: Mac, message: Message) -> None:
        sender = self.services.neighbors.sender(interface.name, mac)
        assert sender, "the router lets LSR messages through only from LSRs"
        assert isinstance(message, ReversePath)
        for path in message.paths:
            if tree := self.trees.get(path.flow):
                tree.on_path(sender, path, message.lifetime)

    def readiness(self) -> Mapping[str, str | None]:
        blac = self.services.blac.address
        return {NEEDS_BLAC: str(blac) if blac else None} if self._settings.ports else {}

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return {"bft": self.rows}

    def _advertise(self) -> None:
        for tree in self.trees.values():
            tree.advertise(self.services.neighbors.lsrs)
