"""`lsrd doctor` checks which features of lsrd work on this machine, and says
how to fix the others. It builds small trial labs and removes them. It exits 0
even if something is missing.

examples:
  lsrd doctor
"""

import os
import shutil
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from lsrd.cli.output import print_json, print_table
from lsrd.errors import Failure

_BACKLOG = 4096
_BUFFER = 1 << 20
_EXTRAS = (
    ("topohub's networks", "topohub", "topohub"),
    ("compare and reproduce", "matplotlib", "plots"),
    ("sweeps on a cluster", "distributed", "dask"),
)


class _Finding(NamedTuple):
    what: str
    problem: str | None
    """What is missing and how to fix it, or None if the feature works."""


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: Namespace) -> int:
    rows = [
        {"what": what, "works": problem is None, "problem": problem}
        for what, problem in _findings()
    ]
    (print_json if args.json else print_table)(rows)
    return 0


def _findings() -> Iterator[_Finding]:
    from lsrd.lab.preflight import broker_lab_problem, lab_problem

    yield _Finding("simulator", _modes())
    yield _Finding("labs", no_labs := lab_problem())
    needs_labs = "it needs labs" if no_labs else None
    if sys.platform == "linux":
        yield _Finding("IPv6 in labs", needs_labs or _ipv6())
        yield from _frr(needs_labs)
        yield from _planes()
    has_tshark = shutil.which("tshark") or shutil.which("wireshark")
    yield _Finding("reading captures", None if has_tshark else "install wireshark or tshark")
    yield _Finding("a broker in labs", needs_labs or broker_lab_problem())
    for what, module, extra in _EXTRAS:
        yield _Finding(what, _extra(module, extra))


def _modes() -> str | None:
    from lsrd.config.settings import settings_type

    try:
        settings_type()  # loads the modes
        import_module("lsrd.router.wire")  # loads the modes' codecs
    except Failure as failure:
        return str(failure)
    return None


def _ipv6() -> str | None:
    return None if Path("/proc/sys/net/ipv6").exists() else "this kernel has no IPv6"


def _frr(needs_labs: str | None) -> Iterator[_Finding]:
    from lsrd.lab.frr.kernel import mpls_routing_problem, multicast_routing_problem
    from lsrd.lab.frr.programs import frr_install_problem
    from lsrd.lab.preflight import frr_lab_problem

    problem = frr_install_problem() or needs_labs or frr_lab_problem()
    yield _Finding("OSPF and FRR routers in labs", problem)
    needs_frr = "it needs FRR in labs" if problem else None
    yield _Finding("multicast through an frr node", multicast_routing_problem() or needs_frr)
    yield _Finding("MPLS through an frr node", mpls_routing_problem() or needs_frr)


def _extra(module: str, extra: str) -> str | None:
    """Return why an optional library cannot be used, or None if it loads."""
    if not find_spec(module):
        return f"pip install 'lsrd[{extra}]'"
    try:
        import_module(module)
    except Exception as error:  # such as a library that was built for another NumPy
        return f"{module} is installed, but fails to load: {error}; pip install --upgrade {module}"
    return None


def _planes() -> Iterator[_Finding]:
    from lsrd.dataplane.choose import ebpf_plane_problem, hook_problem, raw_plane_problem

    yield _Finding("daemon on the eBPF plane", no_ebpf := ebpf_plane_problem())
    needs_ebpf = "it needs the eBPF plane" if no_ebpf else None
    yield _Finding("frames reaching the eBPF plane", hook_problem() or needs_ebpf)
    yield _Finding("daemon on the raw plane", raw_plane_problem())
    yield _Finding("bursts at a wide fan-out", _at_least("net.core.netdev_max_backlog", _BACKLOG))
    if os.geteuid():  # root may exceed rmem_max
        yield _Finding("bursts on the raw plane", _at_least("net.core.rmem_max", _BUFFER))


def _at_least(sysctl: str, least: int) -> str | None:
    """Return advice if a sysctl is below `least`, or else None."""
    path = Path("/proc/sys", *sysctl.split("."))
    if path.exists() and (value := int(path.read_text())) < least:
        return f"{sysctl} is {value}, so frames may be lost; sudo sysctl {sysctl}={4 * least}"
    return None
