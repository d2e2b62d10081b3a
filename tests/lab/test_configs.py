"""These tests check the defaults that a lab adds to its routers' configs."""

import pytest

from lsrd.lab.configs import derive_configs
from lsrd.topology.plan import Plan
from lsrd.topology.sketch import from_sketch


@pytest.mark.parametrize(
    ("routers", "limits", "expected"),
    [
        (16, {}, (65536, 131072)),
        (32, {}, (32768, 65536)),
        (32, {"entries": 100_000}, (100_000, 65536)),
        (260, {}, (4096, 8192)),
    ],
)
def test_many_routers_share_the_memory_for_kernel_tables(routers, limits, expected):
    plan = Plan(from_sketch("-".join(f"r{n + 1}" for n in range(routers))))

    given = derive_configs(plan, {"limits": limits})["r1"].settings.limits

    assert (given.entries, given.branches) == expected
