"""The readers of users' files as targets, through the commands that users run."""

import gzip
from argparse import Namespace
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from io import BytesIO, StringIO
from pathlib import Path
from struct import pack
from tempfile import TemporaryDirectory

import networkx

from lsrd.captures.reader import BadCapture, read_capture
from lsrd.captures.writer import PcapngWriter
from lsrd.cli import check as check_command
from lsrd.cli import decode as decode_command
from lsrd.errors import BadInput
from lsrd.scenario.script import read_scenario
from lsrd.topology.clab.iproute import UnsupportedCommand, parse_ip, split_commands
from lsrd.topology.read import read_topology
from tests.command import PROJECT
from tests.fuzz import routers

LONGEST_SEED = 8192
MESH = read_topology(PROJECT / "containerlab/mesh.clab.yml")


def check(suffix, data):
    with _refusable(suffix, data) as path:
        return check_command.run(Namespace(file=str(path), overlay=False, json=True)) == 0


def play(suffix, data):
    """All but the playing itself, which may rightly take hours."""
    with _refusable(suffix, data) as path:
        return read_scenario(path).applied_to(MESH)


def decode(data):
    with _refusable(".pcap", data) as path:
        words = Namespace(capture=str(path), detail=True, json=len(data) % 2)
        return decode_command.run(words) == 0


def read_records(data):
    with suppress(BadCapture):
        return list(read_capture(BytesIO(data)))


def read_ip(data):
    with suppress(ValueError, UnsupportedCommand):
        return any([parse_ip(each) for each in split_commands(data.decode())])  # noqa: C419


def matching(*patterns):
    own = (path for pattern in patterns for path in sorted(PROJECT.glob(pattern)))
    others = (path for pattern in patterns for path in routers.public(pattern))
    return _short([*own, *others])


def graphs(kind):
    graph = networkx.cycle_graph(3, networkx.MultiGraph)
    for node, values in graph.nodes(data=True):
        values.update(label=f"r{node}", Latitude=50.5 + node, Longitude=8.0, Internal=1)
    graph.add_edge(0, 1, LinkSpeedRaw=1e9, LinkSpeed="1", LinkSpeedUnits="G", weight=2)
    yield "\n".join(getattr(networkx, f"generate_{kind}")(graph)).encode()
    yield from _short(routers.public(f"topologies/*.{kind}"))


def captures():
    frames = routers.frames()[::40]
    for data in frames:
        PcapngWriter(file := BytesIO()).write("r1-r2", 1.5, data)
        yield file.getvalue()
    for order in "<>":
        header = pack(f"{order}IHH8xII", 0xA1B2C3D4, 2, 4, 65535, 1)
        yield (pcap := header + pack(f"{order}4I", 1, 2, *[len(frames[0])] * 2) + frames[0])
    yield gzip.compress(pcap, mtime=0)
    yield from _short(routers.public("*/*.pcap"))


def ip_lines():
    return [
        b"ip address add 10.0.0.1/24 brd + dev eth1",
        b"sudo /sbin/ip -6 route replace default via 2001:db8::1 dev eth1 metric 5",
        b"sh -c 'ip r del 10/8 && ip -6 a add 2001:db8::2/64 dev eth2 nodad'",
    ]


def _short(paths):
    return [path.read_bytes() for path in paths if path.stat().st_size <= LONGEST_SEED]


@contextmanager
def _refusable(suffix, data):
    """As a file, beside the overlays that the shipped labs name."""
    with TemporaryDirectory() as folder, suppress(BadInput):
        Path(folder, "overlays").symlink_to(PROJECT / "containerlab/overlays")
        (path := Path(folder, f"input{suffix}")).write_bytes(data)
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
            yield path
