"""lsrd and FRR on Debian's own kernel. One boot serves all the checks that need it."""

import re
from pathlib import Path

import pytest

from lsrd.captures.writer import PcapngWriter
from tests.interop.guest import run_tests
from tests.interop.networks import needs_frr
from tests.tshark import FAULTY, columns

# The network cards come last, since this kernel's vmxnet3 driver can crash as its namespace ends.
NAMES = "in_guest_sites.py", "in_guest_links.py", "in_guest.py"
FILES = [Path(__file__).with_name(name) for name in NAMES]
CHECKS = [name for file in FILES for name in re.findall(r"^def test_(\w+)", file.read_text(), re.M)]

pytestmark = pytest.mark.timeout(1540)


@pytest.fixture(scope="module")
def report():
    needs_frr()
    return run_tests(FILES, within=1500)


@pytest.mark.parametrize("check", CHECKS)
def test_in_the_guest(report, check):
    faults = report.faults
    cases = [fault for name, fault in faults.items() if name.partition("[")[0] == f"test_{check}"]

    assert cases, f"it did not run: {faults}"
    if any(cases):
        pytest.fail("\n\n".join(filter(None, cases)), pytrace=False)


def test_tshark_finds_no_fault_in_what_lsrd_has_said_to_pimd(report, tmp_path):
    with (capture := tmp_path / "pim.pcapng").open("wb") as file:
        writer = PcapngWriter(file, ["edges"])
        for _, frame in report.properties:
            writer.write("edges", 0, bytes.fromhex(frame))

    hello, register_stop, join_prune, assert_ = "0235"
    seen = {tuple(row) for row in columns(capture, "pim.type", "pim.cksum.status")}
    assert seen == {(kind, "1") for kind in (hello, register_stop, join_prune, assert_)}
    assert columns(capture, "frame.number", where=FAULTY) == []
