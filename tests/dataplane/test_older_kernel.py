"""Tests, in QEMU, that the verifier of Debian's own kernel accepts the eBPF program."""

import shlex
from importlib.resources import files

from tests.interop.guest import run_script
from tests.needs import tool


def test_debians_kernel_takes_the_program():
    program = files("lsrd.dataplane.ebpf") / "forward.o"
    load = shlex.join([tool("bpftool"), "prog", "loadall", str(program), "/sys/fs/bpf/lsrd"])

    loaded, console = run_script(f"{load} 2>&1 | tail -30 >&2; ls /sys/fs/bpf/lsrd")

    assert {"lsrd_forward", "lsrd_decide", "lsrd_tap", "lsrd_reflect"} <= set(loaded.split()), (
        console
    )
