"""Live networks with FRR in them, and what FRR says about its neighbours."""

from contextlib import contextmanager

from lsrd.lab.frr.programs import frr_install_problem
from lsrd.lab.lab import Lab
from lsrd.scenario.overlays import with_configs
from lsrd.topology.ospf import with_routing
from lsrd.topology.plan import Plan
from lsrd.topology.sketch import from_sketch
from tests.needs import lacks
from tests.stories import Live


def needs_frr():
    if obstacle := frr_install_problem():
        lacks(f"FRR: {obstacle}")


@contextmanager
def built(sketch, routing="static", config=None, routers=None, within=30):
    needs_frr()
    topology = from_sketch(sketch) if isinstance(sketch, str) else sketch
    plan = Plan(with_routing(with_configs(topology, config or {}, routers or {}), routing))
    with Lab(plan) as lab, Live(lab) as network:
        lab.wait_ready(within)
        yield network
        for router in lab.configs:
            assert "Traceback" not in lab.log_path(router).read_text()
        for router in lab.frr.values():
            router.check()
