"""What can be fuzzed. A target takes any bytes, and raises only at a fault of the project's."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from tests.fuzz import commands, edges, files, layers, lsr, packets, routers, scrapes


class Target(NamedTuple):
    run: Callable[[bytes], object]
    """True if the input was accepted, rather than refused."""
    seeds: Callable[[], Iterable[bytes]]
    is_text: bool = False


def _text(run, suffix, *patterns):
    return Target(partial(run, suffix), partial(files.matching, *patterns), is_text=True)


TARGETS = {
    "wire": Target(packets.decode, routers.frames),
    "stream": Target(packets.read_stream, routers.pdus),
    "router": Target(routers.Victim(), routers.steps),
    "edge": Target(routers.Victim(edges.edge_network, edges.WAYS), edges.steps),
    "http": Target(scrapes.answer, scrapes.requests, is_text=True),
    "reply": Target(commands.answer, commands.replies),
    "request": Target(commands.ask, commands.requests, is_text=True),
    "forwarder": Target(packets.forward, packets.traffic),
    "expired": Target(lsr.expire, lsr.expiring),
    "syn": Target(lsr.check_signature, lsr.syns),
    "offload": Target(packets.finish, packets.unfinished),
    **{
        f"layers-{name}": Target(partial(layers.parse, kinds), partial(layers.examples, kinds))
        for name, kinds in layers.families().items()
    },
    "dissect": Target(layers.show_frame, routers.frames),
    "capture": Target(files.read_records, files.captures),
    "decode": Target(files.decode, files.captures),
    "config": _text(files.check, ".yml", "configs/*.yml"),
    "scenario": _text(files.play, ".yml", "docs/exercises/*.yml", "containerlab/*-[fse][atx]*.yml"),
    "clab": _text(files.check, ".clab.yml", "containerlab/*.clab.yml"),
    "gml": Target(partial(files.check, ".gml"), partial(files.graphs, "gml"), is_text=True),
    "graphml": Target(
        partial(files.check, ".graphml"), partial(files.graphs, "graphml"), is_text=True
    ),
    "ip": Target(files.read_ip, files.ip_lines, is_text=True),
}
