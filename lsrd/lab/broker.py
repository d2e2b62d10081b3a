"""Runs the MQTT broker of `lsrd lab up --mqtt`.

Mosquitto runs in an extra node, which every lsrd router reaches over a management link of its own.
"""

import signal
import time
from collections.abc import Callable, Iterator, Mapping
from ipaddress import IPv4Network
from itertools import chain, count
from pathlib import Path
from typing import Any

from lsrd.config.settings import Settings
from lsrd.errors import BadInput, Failure
from lsrd.lab import apparmor
from lsrd.lab.files import LabFiles
from lsrd.lab.launcher import Launcher
from lsrd.lab.mosquitto import find_mosquitto
from lsrd.lab.wiring import Wiring
from lsrd.topology.model import NodeKind
from lsrd.topology.plan import Plan

_PORT = 1883
_TCP_LISTEN = 10
_NETWORKS = *(f"172.{n}.0.0/16" for n in range(30, 15, -1)), "169.254.0.0/16"

# A user namespace has no user but root. Without nodelay, each acknowledgement takes 44 ms.
_CONFIG = f"""\
listener {_PORT} 0.0.0.0
allow_anonymous true
user root
set_tcp_nodelay true
"""


class Broker:
    """A lab's Mosquitto, with the name and addresses that were chosen for its node."""

    _wiring: Wiring
    _files: LabFiles
    _launcher: Launcher

    def __init__(self, plan: Plan) -> None:
        self._program = find_mosquitto()
        names = chain(["mqtt"], (f"mqtt{n}" for n in count(1)))
        self.name = next(name for name in names if name not in plan.nodes)
        addresses = _free_network(plan).hosts()
        self._address = next(addresses)
        self._clients = dict(zip(plan.nodes_of(NodeKind.LSR), addresses, strict=False))
        self.url = f"mqtt://{self._address}:{_PORT}"
        self._pid: int | None = None
        """Mosquitto's process id, while it is meant to be running."""

    def set_up(self, wiring: Wiring, files: LabFiles, launcher: Launcher) -> None:
        """Link every router to the broker's node, write Mosquitto's config, and start it."""
        self._wiring, self._files, self._launcher = wiring, files, launcher
        wiring.add_hub(self.name, self._address, self._clients)
        files.broker_config.write_text(_CONFIG)
        self.start()

    def start(self) -> None:
        paths = self._files.broker_config, self._files.log(self.name)
        namespace = self._wiring.namespaces[self.name]
        self._pid = self._launcher.start_broker(namespace, self._program, *paths)

    def signal(self, number: int) -> None:
        if self._pid:
            self._launcher.signal(self._pid, number)

    def kill(self) -> None:
        self.signal(signal.SIGKILL)
        while self._pid and self._launcher.exit_status(self._pid) is None:
            time.sleep(0.005)
        self._pid = None

    def check(self) -> None:
        """Raise `Failure` if Mosquitto has ended by itself."""
        if self._pid and self._launcher.exit_status(self._pid) is not None:
            words = self._files.log_tail(self.name)
            raise Failure(f"Mosquitto has ended:{words}{apparmor.hint('mosquitto')}")

    def not_ready_reasons(
        self, running: Mapping[str, Settings], status_of: Callable[[str], Mapping[str, Any]]
    ) -> Iterator[str]:
        """Yield a reason if Mosquitto does not listen, and for each router not connected to it."""
        if self._pid and not self._is_listening():
            yield "Mosquitto does not listen"
        for node, settings in running.items():
            if self._pid and str(settings.mqtt.url) == self.url:
                status = status_of(node)
                if status.get("mqtt") == "disconnected":
                    yield f"{node} is not connected to the broker: {status['mqtt_error']}"

    def _is_listening(self) -> bool:
        """Tell whether Mosquitto listens. The kernel is asked, since a trial would be logged."""
        with self._wiring.namespaces[self.name].entered():
            sockets = Path("/proc/thread-self/net/tcp").read_text()
        return f":{_PORT:04X} 00000000:0000 {_TCP_LISTEN:02X} " in sockets


def _free_network(plan: Plan) -> IPv4Network:
    """Return a prefix for the management links that overlaps none in the topology."""
    used = {address.network for node in plan.nodes for address in plan.loopbacks(node)}
    for interfaces in plan.interfaces.values():
        used.update(address.network for each in interfaces.values() for address in each.addresses)
    for network in map(IPv4Network, _NETWORKS):
        if not any(isinstance(each, IPv4Network) and network.overlaps(each) for each in used):
            return network
    raise BadInput(f"the topology leaves no room for a management network; free {_NETWORKS[0]}")
