"""Reads a containerlab topology inside a container, and derives one node's setup from it:
interfaces, routes and configs.

It also notices when the user edits those files while the node runs.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from lsrd.core.section import suggest
from lsrd.errors import BadInput
from lsrd.lab.configs import RouterConfig, derive_configs
from lsrd.lab.container.interfaces import MANAGEMENT
from lsrd.lab.container.routes import container_table
from lsrd.lab.frr.configs import frr_configs
from lsrd.topology.clab.files import file_of, read_file, with_peers
from lsrd.topology.clab.lab import read_clab
from lsrd.topology.ipv6 import with_lab_ipv6
from lsrd.topology.ospf import with_routing
from lsrd.topology.plan import Plan
from lsrd.topology.routing import Table


class BadConfig(BadInput):
    """The topology is valid, but this node's own config is not."""


@dataclass(frozen=True, slots=True)
class NodeSetup:
    """All that is derived for one node."""

    plan: Plan
    node: str
    config: RouterConfig | None
    frr: dict[str, str]
    table: Table

    def parts(self) -> dict[str, object]:
        """Return the setup's parts, under the names that the log uses, in a comparable form."""
        interfaces = self.plan.interfaces[self.node].values()
        return {
            "role": self.plan.nodes[self.node].kind,
            "interfaces": {each.name: (each.mac, each.mtu) for each in interfaces},
            "addresses": {*self.plan.loopbacks(self.node)}
            | {(each.name, address) for each in interfaces for address in each.every_address},
            "impairments": {
                each.name: each.link.impairment for each in interfaces if any(each.link.impairment)
            },
            "routes": self.table,
            "sysctls": [(each.path, each.value) for each in self.plan.nodes[self.node].sysctls],
            "config": (self.config and self.config.document.data, self.frr),
        }


class SetupReader:
    """Reads one node's setup from the lab's files, and tells when those files change."""

    def __init__(
        self, path: Path, node: str, ipv6: bool | None, bfd: bool = False, batching: bool = False
    ) -> None:
        self.path, self.node, self._ipv6, self._bfd = path, node, ipv6, bfd
        self._defaults = {"batching": True} if batching else {}
        self._stamps: dict[Path, object] = {}

    def read(self) -> NodeSetup:
        """Return the node's setup. A mistake in another node's config is left for that node."""
        self._stamps = {path: _stamp(path) for path in [self.path, *self._stamps]}
        if not os.path.lexists(self.path):
            raise BadInput(
                f"there is no {self.path.absolute()};"
                ' a container gets the lab\'s folder by binds: [".:/lab:ro"]'
            )
        unreadable: dict[str, BadInput] = {}
        topology = with_routing(read_clab(self.path, bad_overlays=unreadable), None, self._bfd)
        plan = Plan(with_lab_ipv6(topology, self._ipv6))
        self._stamps = {path: _stamp(path) for path in self._files(plan)} | self._stamps
        node = self.node
        if node not in plan.nodes:
            raise BadInput(f'the lab has no node "{node}"; {suggest(node, plan.nodes)}')
        if taken := plan.interfaces[node].get(MANAGEMENT):
            raise BadInput(f"{taken.link.place}: {MANAGEMENT} is for management; use another name")
        if node in unreadable:
            raise BadConfig(str(unreadable[node]))
        try:
            config = derive_configs(plan, self._defaults, only=node).get(node)
        except BadInput as error:
            raise BadConfig(str(error)) from None
        return NodeSetup(plan, node, config, frr_configs(plan, node), container_table(plan, node))

    def has_changed(self) -> bool:
        """Tell whether any of the files has been written since they were last read."""
        return any(_stamp(path) != stamp for path, stamp in self._stamps.items())

    def _files(self, plan: Plan) -> Iterator[Path]:
        yield from map(file_of, with_peers(read_file(self.path, os.environ), os.environ))
        yield from (Path(node.overlay.name) for node in plan.nodes.values() if node.overlay)


def _stamp(path: Path) -> object:
    with suppress(OSError):  # an editor may be replacing it
        status = path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns
    return None
