"""lsrd and FRR on Debian's own kernel. One boot serves all the checks of in_guest.py."""

import re
from pathlib import Path

import pytest

from tests.interop.guest import run_tests
from tests.interop.networks import needs_frr

CHECKS = Path(__file__).with_name("in_guest.py")

pytestmark = pytest.mark.timeout(1540)


@pytest.fixture(scope="module")
def faults():
    needs_frr()
    return run_tests([CHECKS], within=1500).faults


@pytest.mark.parametrize("check", re.findall(r"^def test_(\w+)", CHECKS.read_text(), re.MULTILINE))
def test_in_the_guest(faults, check):
    cases = [fault for name, fault in faults.items() if name.partition("[")[0] == f"test_{check}"]

    assert cases, f"it did not run: {faults}"
    if any(cases):
        pytest.fail("\n\n".join(filter(None, cases)), pytrace=False)
