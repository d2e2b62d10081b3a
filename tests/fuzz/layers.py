"""The Scapy layers as targets, in families by the modules of `lsrd_codecs`."""

from collections import defaultdict
from contextlib import suppress
from functools import cache

from scapy.packet import Packet

import lsrd_codecs
from lsrd.router.wire.dissect import detail, dissect, labels, protocols, summary
from tests.fuzz import routers
from tests.fuzz.sealing import sealed


def families():
    found = defaultdict(list)
    for name in lsrd_codecs.__all__:
        kind = getattr(lsrd_codecs, name)
        if isinstance(kind, type) and issubclass(kind, Packet):
            found[kind.__module__.split(".")[1].partition("_")[0]].append(kind)
    return dict(sorted(found.items()))


def parse(kinds, data):
    """The first byte picks the layer. Scapy's way to refuse is to raise whatever a field does."""
    try:
        packet = kinds[sum(data[:1]) % len(kinds)](data[1:])
    except Exception:
        return False
    packet.show(dump=True)
    bytes(packet)
    return _shown(packet)


def examples(kinds):
    """Each layer with its defaults, and as it is found in traffic."""
    for number, kind in enumerate(kinds):
        with suppress(Exception):  # it is only a base for others
            yield bytes([number]) + bytes(kind())
        yield from (bytes([number]) + each for each in list(_in_traffic()[kind])[:10])


def show_frame(data):
    return _shown(dissect(sealed(data)))


def _shown(packet):
    return [protocols(packet), labels(packet), summary(packet), *detail(packet)]


@cache
def _in_traffic():
    found = defaultdict(dict)

    def note(packet):
        for layer in packet.iterpayloads():
            found[type(layer)][layer.original or b""] = None
            for value in layer.fields.values():
                for item in value if isinstance(value, list) else [value]:
                    if isinstance(item, Packet):
                        note(item)

    for packet in [*map(dissect, routers.frames()), *map(lsrd_codecs.LDP, routers.pdus())]:
        note(packet)
    return found
