"""Reads the `lsrd.*` labels, such as `lsrd.role` and `lsrd.cost`, of containerlab nodes and links.

These are containerlab's key-value labels, not MPLS labels. A misspelt or misplaced one is an error,
and those of other tools are ignored.
"""

from collections.abc import Iterable, Mapping
from typing import TypeVar

from lsrd.core.section import suggest
from lsrd.topology.clab.yaml_value import YamlValue, misspelling_of

T = TypeVar("T")

NODE_LABELS = "lsrd.role", "lsrd.config", "lsrd.routing", "lsrd.bfd"
LINK_LABELS = "lsrd.cost", "lsrd.delay", "lsrd.jitter", "lsrd.bandwidth", "lsrd.loss", "lsrd.peer"


def own_labels(blocks: Iterable[YamlValue], known: tuple[str, ...]) -> dict[str, YamlValue]:
    """Return the `known` labels that these blocks set. A later block overrides an earlier one."""
    labels = {}
    for block in blocks:
        for name, value in block.entries().items():
            if name in known:
                labels[name] = value
            elif name in NODE_LABELS + LINK_LABELS:
                owners = "nodes" if name in NODE_LABELS else "links"
                raise value.error(f"this label is for {owners}")
            elif name.lower().startswith("lsrd") or misspelling_of(name, known):
                raise value.error(f"unknown label; {suggest(name, known)}")
    return labels


def link_labels(*entries: YamlValue) -> dict[str, YamlValue]:
    """Return lsrd's labels on a link, from both `vars` and `labels`.

    containerlab's schema allows `labels` only in a link's extended form, and `vars` in both forms.
    """
    return own_labels((e.get(key) for e in entries for key in ("vars", "labels")), LINK_LABELS)


def choose(label: YamlValue, choices: Mapping[str, T]) -> T:
    """Return the choice that a label's value names, or raise an error that suggests one."""
    if (word := label.text().lower()) not in choices:
        raise label.error(f'unknown value "{label.text()}"; {suggest(word, choices)}')
    return choices[word]
