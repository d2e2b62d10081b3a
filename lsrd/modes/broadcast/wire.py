"""Converts broadcast mode's Reverse_Path message to and from its Scapy layer."""

import lsrd_codecs as layers
from lsrd.core.codec import INTERVAL, LsrCodec, nonempty_tuple_of, read_flow
from lsrd.modes.broadcast.messages import ReversePath, SourcePath


def _write(path: SourcePath) -> layers.SourcePath:
    source, group = map(str, path.flow)
    return layers.SourcePath(
        source=source, group=group, hops=path.hops, through_you=int(path.through_you)
    )


def _read(item: layers.SourcePath) -> SourcePath:
    flow = read_flow(item.source, item.group, or_broadcast=True)
    return SourcePath(flow, item.hops, bool(item.through_you))


PATHS = nonempty_tuple_of(_write, _read)

CODECS = (LsrCodec(ReversePath, layers.ReversePath, {"lifetime": INTERVAL, "paths": PATHS}),)
