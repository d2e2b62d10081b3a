"""Which tables a router has, so that a scenario's `show` can be checked before anything runs."""

from functools import cache
from random import Random
from types import SimpleNamespace
from typing import cast

from lsrd.core.host import Host
from lsrd.router.router import Router
from lsrd.router.settings import settings_type


@cache
def table_names() -> list[str]:
    """A router that is never started does nothing with its host but read the time."""
    settings = settings_type().model_validate({"router-id": "10.255.0.1", "interfaces": {}})
    clock = SimpleNamespace(time=float)
    host = SimpleNamespace(router_id=settings.router_id, clock=clock, random=Random(0), table=None)
    return list(Router(settings, cast(Host, host)).tables())
