"""Turns a containerlab file into a `Topology`. This is the entry point of the containerlab reader.

It assembles the nodes and the links that lsrd can build, takes addresses and static routes from the
nodes' `exec` lines, and notes what it leaves out.
"""

import os
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from lsrd.config.document import MAX_VALUES, Document
from lsrd.errors import BadInput
from lsrd.topology.clab import iproute
from lsrd.topology.clab.files import read_file, with_peers
from lsrd.topology.clab.iproute import AddAddress, AddRoute, DeleteRoute, UnsupportedCommand
from lsrd.topology.clab.links import UnsupportedLink, linux_names, pair_tunnels, read_link
from lsrd.topology.clab.nodes import NodeDeclaration, declarations, read_sysctl
from lsrd.topology.clab.unused import unused_keys
from lsrd.topology.clab.yaml_value import YamlValue
from lsrd.topology.model import (
    InterfaceAddress,
    Link,
    LinkEnd,
    Node,
    NodeKind,
    StaticRoute,
    Sysctl,
    Topology,
    TopologySize,
)
from lsrd.topology.names import join_names

MAX_EXEC_LINES = MAX_VALUES // 4
"""The limit for the whole lab. An inherited line counts once for each node."""
MAX_SYSCTLS = MAX_VALUES
"""The limit for the whole lab, counted in the same way."""


def read_clab(
    path: Path,
    environment: Mapping[str, str] = os.environ,
    bad_overlays: dict[str, BadInput] | None = None,
) -> Topology:
    """Read a containerlab file, and the files that it names.

    If `bad_overlays` is given, a node whose config file cannot be read gets no overlay, and the
    error is put there under the node's name.
    """
    return _LabReader(read_file(path, environment), environment, bad_overlays).topology()


class _LabReader:
    def __init__(
        self,
        root: YamlValue,
        environment: Mapping[str, str],
        bad_overlays: dict[str, BadInput] | None = None,
    ) -> None:
        self._root = root
        self._bad_overlays = bad_overlays
        self._blocks = with_peers(root, environment)
        self._notes: list[str] = []
        self._interfaces: dict[str, dict[str, str]] = defaultdict(dict)
        """For each node, the Linux name of each interface, by its name in the file."""
        self._addresses: dict[tuple[str, str], list[InterfaceAddress]] = defaultdict(list)
        """The addresses from `exec` lines, by node and Linux interface name."""
        self._exec_lines = self._sysctl_lines = 0
        self._built: list[list[YamlValue]] = []
        """The YAML entries of the links that are not left out."""

    def topology(self) -> Topology:
        own = self._root.get("topology")
        _counts(*self._blocks).within_limits(own.place)
        every_link = (link for block in self._blocks for link in block.get("links").items())
        written = pair_tunnels(every_link)
        declared = self._declarations()
        nodes = self._nodes(declared)
        links = self._links(written, declared, nodes)
        self._name_interfaces(links)
        nodes = {name: self._with_exec(node, declared[name]) for name, node in nodes.items()}
        links = [replace(link, a=self._end(link.a), b=self._end(link.b)) for link in links]
        self._notes += unused_keys(self._root, map(declared.__getitem__, nodes), self._built)
        notes = tuple(dict.fromkeys(self._notes))
        return Topology(self._name(), nodes, tuple(links), _counts(own), notes)

    def _name(self) -> str:
        file = Path(self._root.document.name).stem.removesuffix(".clab")
        return self._root.get("name").text() or file

    def _declarations(self) -> dict[str, NodeDeclaration]:
        declared: dict[str, NodeDeclaration] = {}
        for block in self._blocks:
            for name, each in declarations(block).items():
                if (first := declared.setdefault(name, each)) is not each:
                    raise each.own.error(f"{first.own.document.name} has a node of this name too")
        return declared

    def _nodes(self, declared: Mapping[str, NodeDeclaration]) -> dict[str, Node]:
        nodes = {}
        configs: dict[Path, Document] = {}
        for name, each in declared.items():
            if why_unsupported := each.why_unsupported():
                self._notes.append(f"{each.own.place}: node left out: {why_unsupported}")
            else:
                node = each.node(configs, self._bad_overlays)
                nodes[name] = replace(node, sysctls=self._sysctls(each))
        lsrs = [name for name, node in nodes.items() if node.kind is NodeKind.LSR]
        if vendors := [name for name in lsrs if declared[name].kind != "linux"]:
            self._notes.append(
                f"{declared[vendors[0]].own.place}: lsrd runs no images,"
                f" so an LSR stands in for {join_names(vendors)}"
            )
        return nodes

    def _sysctls(self, declared: NodeDeclaration) -> tuple[Sysctl, ...]:
        sysctls = []
        for name, value in declared.sysctls().items():
            self._sysctl_lines += 1
            if self._sysctl_lines > MAX_SYSCTLS:
                raise declared.own.error(f"over the limit of {MAX_SYSCTLS:,} sysctls in a lab")
            try:
                sysctls.append(read_sysctl(name, value))
            except ValueError as reason:
                self._notes.append(f"{value.place}: sysctl left out: {reason}")
        return tuple(sysctls)

    def _links(
        self,
        written: list[list[YamlValue]],
        declared: Mapping[str, NodeDeclaration],
        nodes: Mapping[str, Node],
    ) -> list[Link]:
        links = []
        for entries in written:
            try:
                link = read_link(entries, declared)
                for end, other in (link.ends, reversed(link.ends)):
                    if other.node not in nodes:
                        raise UnsupportedLink(f"{end} leads to {other.node}, which is left out")
                links.append(link)
                self._built.append(entries)
            except UnsupportedLink as reason:
                self._notes.append(f"{entries[0].place}: link left out: {reason}")
        return links

    def _name_interfaces(self, links: list[Link]) -> None:
        users: dict[str, dict[str, Link]] = defaultdict(dict)
        for link in links:
            for end in link.ends:
                if first := users[end.node].get(end.interface):
                    raise BadInput(f"{link.place}: {end} is already an end of {first}")
                users[end.node][end.interface] = link
        for node, used in users.items():
            self._interfaces[node] = linux_names(used)
            self._notes += [
                f"{used[name].place}: {node}:{name} is called {linux}, a name that Linux can take"
                for name, linux in self._interfaces[node].items()
                if linux != name
            ]

    def _end(self, end: LinkEnd) -> LinkEnd:
        interface = self._interfaces[end.node][end.interface]
        addresses = dict.fromkeys([*end.addresses, *self._addresses[end.node, interface]])
        written_as = None if interface == end.interface else end.interface
        return LinkEnd(end.node, interface, end.mac, tuple(addresses), written_as)

    def _with_exec(self, node: Node, declared: NodeDeclaration) -> Node:
        """Return the node with the addresses and routes of its `exec` lines.

        Every other line is kept as a command, and is never run here.
        """
        if node.kind is NodeKind.LAN:
            if declared.own.get("exec"):
                place = declared.own.get("exec").place
                self._notes.append(f"{place}: left out: lsrd runs no commands in a LAN")
            return node
        routes: list[tuple[int, StaticRoute]] = []
        commands = []
        for part, line in self._lines(declared):
            try:
                match iproute.parse_ip(line):
                    case AddAddress(address, device):
                        name = device if device == "lo" else self._device(node, device)
                        self._addresses[node.name, name].append(address)
                    case AddRoute(prefix, gateway, device, metric):
                        interface = self._device(node, device) if device else None
                        routes.append((metric, StaticRoute(prefix, gateway, interface, part.place)))
                    case DeleteRoute(prefix):
                        routes = [each for each in routes if each[1].prefix != prefix]
                    case None:
                        commands.append(line)
            except UnsupportedCommand as reason:
                self._notes.append(f"{part.place}: kept as a command of {node.name}: {reason}")
                commands.append(line)
            except ValueError as error:
                raise part.error(str(error)) from None
        routes.sort(key=lambda each: -each[0])
        return replace(
            node,
            loopbacks=tuple(dict.fromkeys(self._addresses[node.name, "lo"])),
            routes=tuple(route for _, route in routes),
            commands=tuple(commands),
        )

    def _lines(self, declared: NodeDeclaration) -> list[tuple[YamlValue, str]]:
        parts = declared.exec_lines()
        lines = [(part, line) for part in parts for line in iproute.split_commands(part.text())]
        self._exec_lines += max(len(parts), len(lines))
        if self._exec_lines > MAX_EXEC_LINES:
            raise declared.own.error(f"over the limit of {MAX_EXEC_LINES:,} exec lines in a lab")
        return lines

    def _device(self, node: Node, device: str) -> str:
        names = self._interfaces[node.name]
        if device not in names and device not in names.values():
            raise UnsupportedCommand(f"{device} is on no link")
        return names.get(device, device)


def _counts(*blocks: YamlValue) -> TopologySize:
    return TopologySize(
        sum(len(block.get("nodes").entries()) for block in blocks),
        sum(len(block.get("links").items()) for block in blocks),
    )
