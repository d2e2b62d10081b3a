"""Finds the keys of a containerlab file that lsrd ignores, so that a note can tell the user."""

from collections.abc import Collection, Iterable, Iterator

from lsrd.topology.clab.labels import LINK_LABELS, NODE_LABELS
from lsrd.topology.clab.nodes import NodeDeclaration
from lsrd.topology.clab.yaml_value import YamlValue
from lsrd.topology.names import MANY, join_names

_TOPOLOGY_KEYS = "defaults", "kinds", "groups", "nodes", "links"
_NODE_KEYS = "kind", "group", "labels", "exec", "sysctls", "network-mode"
_LINK_KEYS = "type", "endpoints", "mtu", "ipv4", "ipv6", "labels", "vars"
_TUNNEL_KEYS = "type", "endpoint", "mtu", "labels", "vars", "remote", "vni", "dst-port", "src-port"
_ENDPOINT_KEYS = "node", "interface", "mac", "ipv4", "ipv6"


def unused_keys(
    root: YamlValue, nodes: Iterable[NodeDeclaration], links: Iterable[list[YamlValue]]
) -> Iterator[str]:
    """Yield at most three notes: for the file's top-level keys, its nodes' and its links'."""
    own = [*_others(root, ("name", "topology")), *_others(root.get("topology"), _TOPOLOGY_KEYS)]
    layers = {(id(each.document), each.where): each for node in nodes for each in node.layers}
    found = {
        "the lab": own,
        "nodes": [part for layer in layers.values() for part in _of_node(layer)],
        "links": [part for entries in links for part in _of_link(entries)],
    }
    for owner, parts in found.items():
        if parts:
            keys = join_names(list(dict.fromkeys(map(_key, parts))), MANY)
            yield f"{parts[0].place}: lsrd itself does not use these keys of {owner}: {keys}"


def _of_node(layer: YamlValue) -> Iterator[YamlValue]:
    yield from (part for part in _others(layer, _NODE_KEYS) if not _starts_lsrd(part))
    if (sysctls := layer.get("sysctls")) and not isinstance(sysctls.data, dict):
        yield sysctls
    yield from _others(layer.get("labels"), NODE_LABELS)


def _starts_lsrd(part: YamlValue) -> bool:
    """Tell whether a key only says how to run lsrd's own image, which a namespace replaces."""
    match part.where[-1], part.data:
        case "image", str(image):
            return "lsrd" in image
        case "binds", list(binds):
            return all(str(bind).split(":")[1:2] == ["/lab"] for bind in binds)
        case key, _:
            return key == "image-pull-policy"


def _of_link(entries: list[YamlValue]) -> Iterator[YamlValue]:
    is_tunnel = len(entries) > 1
    for link in entries:
        yield from _others(link, _TUNNEL_KEYS if is_tunnel else _LINK_KEYS)
        for key in "vars", "labels":
            yield from _others(link.get(key), LINK_LABELS)
        for endpoint in [link.get("endpoint")] if is_tunnel else link.get("endpoints").items():
            if isinstance(endpoint.data, dict):
                yield from _others(endpoint, _ENDPOINT_KEYS)


def _others(block: YamlValue, used: Collection[str]) -> list[YamlValue]:
    return [part for key, part in block.entries().items() if key not in used and part]


def _key(part: YamlValue) -> str:
    """Return a key's name for a note, such as `cmd` or `labels.graph-icon`."""
    is_nested = part.where[-2:-1] in (("labels",), ("vars",))
    return ".".join(map(str, part.where[-2 if is_nested else -1 :]))
