"""Debian's own kernel in a virtual machine, which has this machine's files and no network.

The processor is emulated, so all runs about ten times as slowly. Boot once for many checks.
While it computes, its clock counts instructions, so its timers do not feel this machine's load.
"""

import compileall
import lzma
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import suppress
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple
from xml.etree import ElementTree

from tests.command import PROJECT
from tests.needs import lacks, tool

KERNEL = Path(sys.prefix, "kernel")
MODULES = (
    "virtio_pci 9pnet_virtio 9p veth bridge sch_ingress cls_bpf mpls_iptunnel mpls_gso vrf"
    " ifb sch_netem sch_htb cls_u32 act_mirred"
    " crc32c_generic nft_compat nft_log xt_NFQUEUE nfnetlink_queue nfnetlink_log"
)
CARDS = {"e1000e": "e1000e", "vmxnet3": "vmxnet3", "rtl8139": "8139cp"}
"""QEMU's models of network card, and their drivers. A hub joins two of each to nothing else."""

# The second line saves boot time, by leaving out self-tests and the set-up of tracing.
BOOT_OPTIONS = (
    "console=ttyS0 quiet panic=-1 mitigations=off tsc=reliable norandmaps"
    " cryptomgr.notests initcall_blacklist=ftrace_check_for_weak_functions,trace_eval_init"
)

# The guest ends by a reset, which stops QEMU. An orderly shutdown would hang if the vmxnet3 driver
# had crashed, as it can when its namespace ends.
INIT = """#!/busybox sh
for module in /modules/*; do /busybox insmod $module; done
/busybox mount -t 9p -o trans=virtio,ro,cache=loose,msize=512000 host /host
for each in proc:proc sysfs:sys bpf:sys/fs/bpf devtmpfs:dev tmpfs:run; do
    /busybox mount -t ${each%:*} none /host/${each#*:}
done
/busybox cp /busybox /job /host/run
exec /busybox switch_root /host /bin/sh -c '/bin/sh /run/job; echo b >/proc/sysrq-trigger'
"""

# Only /run can be written. The second serial port carries the result, apart from the console.
JOB = """export PATH={path}:/usr/sbin:/usr/bin:/sbin:/bin HOME=/run TMPDIR=/run CI=1
cd {project}
({script}) >/run/result
stty -F /dev/ttyS1 raw
cat /run/result >/dev/ttyS1
"""

PYTEST = (
    "PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 python -m tests.interop.guest_pytest --noconftest"
    " -p no:cacheprovider --verbose --color no --durations 5 --junitxml /run/report"
)


def card_mac(model, number):
    return f"02:ca:00:00:{list(CARDS).index(model):02}:{number:02}"


def run_script(script, within=800, cards=False):
    """What a shell script, run as root in the project's folder, writes to stdout and to stderr."""
    image = next(KERNEL.glob("boot/vmlinuz-*"), None)
    if not image or not any(KERNEL.rglob("9p.ko*")):
        lacks("the kernel that scripts/test unpacks on Debian")
    places = {"path": Path(sys.executable).parent, "project": PROJECT}
    job = JOB.format(script=script, **{key: shlex.quote(str(at)) for key, at in places.items()})
    with TemporaryDirectory() as folder:
        _pack_initrd(Path(folder), job, [*MODULES.split(), *(CARDS.values() if cards else ())])
        Path(folder, "vmlinux").write_bytes(_unpacked(image))
        machine = [
            tool("qemu-system-x86_64"),
            *("-nodefaults", "-nic", "none", "-display", "none", "-no-reboot"),
            *("-m", "1536", "-icount", "shift=0"),
            *("-serial", "file:console", "-serial", "file:result"),
            *("-kernel", "vmlinux", "-initrd", "initrd", "-append", BOOT_OPTIONS),
            "-virtfs",
            "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
            *(_card_options() if cards else ()),
        ]
        try:
            subprocess.run(machine, cwd=folder, timeout=within, check=True)
        except subprocess.TimeoutExpired:
            console = Path(folder, "console").read_text(errors="replace")
            raise AssertionError(f"the guest still runs after {within} s:\n{console}") from None
        return [Path(folder, name).read_text(errors="replace") for name in ("result", "console")]


class Report(NamedTuple):
    faults: dict
    """Each test by name, with what went wrong in it, or else None."""
    properties: list
    """The name and value of each call of the fixture `record_testsuite_property`."""


def run_tests(paths, within):
    for package in "lsrd", "codecs", "tests":  # the guest cannot keep bytecode, and makes it slowly
        compileall.compile_dir(PROJECT / package, quiet=2)
    script = f"{PYTEST} {shlex.join(map(str, paths))} >&2; cat /run/report"
    text, console = run_script(script, within, cards=True)
    print(console)
    assert "<testcase" in text, console
    report, faults = ElementTree.fromstring(text), {}
    for case in report.iter("testcase"):
        texts = (f"{each.get('message')}\n{each.text}" for each in case)
        faults[case.get("name")] = faults.get(case.get("name")) or "\n".join(texts) or None
    return Report(
        faults, [(each.get("name"), each.get("value")) for each in report.iter("property")]
    )


def _unpacked(image):
    """The kernel inside an image, if xz packed it. The guest takes ten times as long to unpack."""
    _, magic, rest = (packed := image.read_bytes()).partition(b"\xfd7zXZ\0\0")
    with suppress(lzma.LZMAError):
        packed = lzma.LZMADecompressor().decompress(magic + rest) or packed
    return packed


def _card_options():
    for (hub, model), number in product(enumerate(CARDS), (0, 1)):
        port, mac = f"{model}-{number}", card_mac(model, number)
        yield from ("-netdev", f"hubport,id={port},hubid={hub}")
        yield from ("-device", f"{model},netdev={port},mac={mac},romfile=")


def _pack_initrd(folder, job, modules):
    root = folder / "root"
    (root / "host").mkdir(parents=True)
    (root / "modules").mkdir()
    for number, code in enumerate(_modules(modules).values()):
        (root / f"modules/{number:02}.ko").write_bytes(code)
    shutil.copy(tool("busybox"), root)
    (root / "job").write_text(job)
    (root / "init").write_text(INIT)
    (root / "init").chmod(0o755)
    pack = "find . | ./busybox cpio -o -H newc >../initrd"
    subprocess.run(pack, shell=True, cwd=root, check=True, capture_output=True)


def _modules(names):
    """Each after those that it depends on. One that has no file is built into the kernel."""
    files = {path.name.partition(".")[0]: path for path in KERNEL.rglob("*.ko*")}
    ordered = {}

    def add(name):
        if name in files and name not in ordered:
            code = files[name].read_bytes()
            code = lzma.decompress(code) if files[name].suffix == ".xz" else code
            for dependency in re.search(rb"depends=([\w,-]*)\0", code)[1].decode().split(","):
                add(dependency)
            ordered[name] = code

    for name in names:
        add(name)
    return ordered
