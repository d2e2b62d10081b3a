"""Tests the removal of the routes and rules that lsrd adds to the kernel."""

import asyncio
import subprocess
from contextlib import closing

import pytest

from lsrd.dataplane import kernel_routes
from lsrd.lab.namespace import Namespace
from tests.needs import tool


def ip(command):
    return subprocess.check_output([tool("ip"), *command.split()], text=True)


@pytest.mark.live
def test_only_lsrds_own_routes_are_removed():
    with closing(Namespace.create()) as namespace, namespace.entered():
        assert asyncio.run(kernel_routes.remove_all(force=True))  # though there is no such table
        ip(f"route add blackhole 10.1.0.0/16 proto {kernel_routes.PROTOCOL}")
        ip(f"route add blackhole 10.2.0.0/16 table {kernel_routes.TABLE}")
        others = ip("-4 route show table all"), ip("rule")
        ip(
            f"route add blackhole 10.3.0.0/16 table {kernel_routes.TABLE}"
            f" proto {kernel_routes.PROTOCOL}"
        )
        ip(
            f"route add throw 10.4.0.0/16 table {kernel_routes.TABLE}"
            f" proto {kernel_routes.PROTOCOL}"
        )
        ip(f"rule add iif lo table {kernel_routes.TABLE} priority {kernel_routes.RULE_PRIORITY}")

        assert asyncio.run(kernel_routes.remove_all())

        assert (ip("-4 route show table all"), ip("rule")) == others
