"""Lists the tables of `lsrd show`, so that a scenario's `show` events can be checked early."""

from functools import cache
from random import Random
from types import SimpleNamespace
from typing import cast

from lsrd.config.settings import settings_type
from lsrd.core.host import Host
from lsrd.router.router import Router


@cache
def table_names() -> list[str]:
    """Return the names of a router's tables, by building a router that is never started.

    Such a router only reads the time from its host, so a stub is enough.
    """
    settings = settings_type().model_validate({"router-id": "10.255.0.1", "interfaces": {}})
    clock = SimpleNamespace(time=float)
    host = SimpleNamespace(
        router_id=settings.router_id, clock=clock, random=Random(0), table=None, tables={}
    )
    return list(Router(settings, cast(Host, host)).tables())
