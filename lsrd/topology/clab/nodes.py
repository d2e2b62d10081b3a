"""Reads the nodes of a containerlab file: their roles, configs, `exec` lines and sysctls.

As in containerlab, a node inherits keys from `defaults`, from its kind and from its group.
"""

import re
from dataclasses import dataclass
from os.path import isfile
from pathlib import Path

from lsrd.config.document import Document, read_document
from lsrd.errors import BadInput
from lsrd.topology.clab.labels import NODE_LABELS, choose, own_labels
from lsrd.topology.clab.yaml_value import YamlValue
from lsrd.topology.model import Node, NodeKind, Sysctl

_NAME = re.compile(r"\w[\w.|-]{,63}")
_BRIDGES = "bridge", "ovs-bridge"
_ROLES: dict[str, NodeKind] = {kind.value: kind for kind in NodeKind}
_FLAGS = {"true": True, "false": False}
_ROUTINGS = {name: name for name in ("static", "ospf", "none")}

_SYSCTL_NAME = re.compile(r"net([./][\w@+-]{1,64}){2,8}", re.ASCII)
_SWAP_SEPARATORS = str.maketrans("./", "/.")
_LONGEST_VALUE = 1024


@dataclass(frozen=True, slots=True)
class NodeDeclaration:
    """One node's entry in the file, with the blocks that it inherits from."""

    name: str
    layers: tuple[YamlValue, ...]
    """The blocks, from the most general to the node's own."""
    kind: str
    """containerlab's kind, such as `linux`."""

    @property
    def own(self) -> YamlValue:
        return self.layers[-1]

    def exec_lines(self) -> list[YamlValue]:
        return [line for layer in self.layers for line in layer.get("exec").items()]

    def sysctls(self) -> dict[str, YamlValue]:
        """Return the sysctls by name, from the layers that have a mapping. Later layers win."""
        blocks = [layer.get("sysctls") for layer in self.layers]
        mappings = [block for block in blocks if isinstance(block.data, dict)]
        return {name: value for block in mappings for name, value in block.entries().items()}

    def why_unsupported(self) -> str | None:
        """Return why the node cannot be a network namespace of its own, or None if it can."""
        if self.kind in _BRIDGES:
            return None
        mode = _first("network-mode", *reversed(self.layers))
        if "host" in (self.kind, mode):
            return "it is the machine's own network, to which lsrd adds nothing"
        if mode.startswith("container:"):
            return f"it shares the network of {mode.removeprefix('container:')}"
        return None

    def node(self, configs: dict[Path, Document], bad_overlays: dict[str, BadInput] | None) -> Node:
        """Return the `Node` that the labels describe. `configs` caches the config files."""
        labels = own_labels((layer.get("labels") for layer in self.layers), NODE_LABELS)
        role = choose(labels["lsrd.role"], _ROLES) if "lsrd.role" in labels else NodeKind.LSR
        if self.kind in _BRIDGES:
            self._refuse("lsrd.role", "a bridge is a LAN, and has no role")
            role = NodeKind.LAN
        overlay = None
        if role is not NodeKind.LSR:
            self._refuse("lsrd.config", f'only an LSR has a config, and {self.name} is "{role}"')
        elif "lsrd.config" in labels:
            try:
                overlay = _config(labels["lsrd.config"], configs)
            except BadInput as error:
                if bad_overlays is None:
                    raise
                bad_overlays[self.name] = error
        routing = choose(labels["lsrd.routing"], _ROUTINGS) if "lsrd.routing" in labels else None
        ospf = routing == "ospf" and role.can_run_frr
        if routing == "ospf" and not ospf:
            cause = f'OSPF is for "lsr" and "frr", and {self.name} is "{role}"'
            self._refuse("lsrd.routing", cause)
        bfd = "lsrd.bfd" in labels and choose(labels["lsrd.bfd"], _FLAGS)
        if bfd and not ospf:
            self._refuse("lsrd.bfd", "BFD serves OSPF, so the node needs lsrd.routing: ospf")
        routed = routing != "none"
        return Node(self.name, role, routed=routed, overlay=overlay, ospf=ospf, bfd=bfd)

    def _refuse(self, name: str, cause: str) -> None:
        """Raise an error if the node itself sets this label. Inheriting it is harmless."""
        if label := self.own.get("labels").get(name):
            raise label.error(cause)


def declarations(topology: YamlValue) -> dict[str, NodeDeclaration]:
    """Return the nodes of a file's `topology` block, by name."""
    defaults, kinds, groups = (topology.get(key) for key in ("defaults", "kinds", "groups"))
    nodes = topology.get("nodes").entries()
    for block in (defaults, *kinds.entries().values(), *groups.entries().values(), *nodes.values()):
        block.refuse_typos("kind", "group", "labels", "exec")
        own_labels([block.get("labels")], NODE_LABELS)
        for name in block.entries():
            if name in NODE_LABELS:
                raise block.get(name).error('this is a label, so it goes under "labels"')
    declared = {}
    for name, own in nodes.items():
        if not _NAME.fullmatch(name):
            raise own.error(
                "a node's name is up to 64 letters, digits, dots, dashes and underscores"
            )
        kind = _first("kind", own, groups.get(_first("group", own, defaults)), defaults) or "linux"
        group = groups.get(_first("group", own, kinds.get(kind), defaults))
        declared[name] = NodeDeclaration(name, (defaults, kinds.get(kind), group, own), kind)
    return declared


def _first(key: str, *blocks: YamlValue) -> str:
    return next((value.text() for block in blocks if (value := block.get(key))), "")


def _config(label: YamlValue, configs: dict[Path, Document]) -> Document:
    path = Path(label.document.name).parent / label.text()
    if path not in configs:
        if not isfile(path):  # noqa: PTH113 - Path.is_file raises on a name that is too long
            raise label.error(f"there is no file {path}")
        configs[path] = read_document(path)
    return configs[path]


def read_sysctl(name: str, value: YamlValue) -> Sysctl:
    """Read one kernel parameter. Raise ValueError with the reason if a lab cannot set it.

    As in sysctl.d(5), a name that starts `net/` is a path. In one that starts `net.`, a slash
    stands for a dot, as in `net.ipv4.conf.eth1/100.rp_filter`.
    """
    if not name.startswith(("net.", "net/")):
        raise ValueError("only those under net belong to a network namespace")
    if not _SYSCTL_NAME.fullmatch(name):
        raise ValueError("this is not the name of a kernel parameter")
    if isinstance(value.data, dict | list | bool) or not 0 < len(value.text()) <= _LONGEST_VALUE:
        raise ValueError(f"its value must be a number, or up to {_LONGEST_VALUE:,} characters")
    path = name if name.startswith("net/") else name.translate(_SWAP_SEPARATORS)
    return Sysctl(path, value.text(), value.place)
