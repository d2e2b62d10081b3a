"""All the nodes of a lab that run FRR."""

from collections.abc import Mapping

from lsrd.errors import Failure
from lsrd.lab.files import LabFiles
from lsrd.lab.frr.configs import frr_configs
from lsrd.lab.frr.programs import frr_install_problem
from lsrd.lab.frr.router import FrrRouter
from lsrd.lab.launcher import Launcher
from lsrd.lab.namespace import Namespace
from lsrd.topology.names import join_names
from lsrd.topology.plan import Plan


def frr_nodes(plan: Plan) -> list[str]:
    """It raises if they cannot be configured or run, so ask before anything is built."""
    nodes = [node for node in plan.router_ids if frr_configs(plan, node)]
    require_frr(nodes)
    return nodes


def require_frr(nodes: list[str]) -> None:
    """Raise `Failure` if there are nodes that need FRR, and it is not installed."""
    if nodes and (obstacle := frr_install_problem()):
        raise Failure(f"FRR is needed for {join_names(nodes)}, but {obstacle}")


def start_frr(
    plan: Plan,
    nodes: list[str],
    files: LabFiles,
    namespaces: Mapping[str, Namespace],
    launcher: Launcher,
) -> dict[str, FrrRouter]:
    routers = {
        node: FrrRouter(plan, node, files.frr_of(node), namespaces[node], launcher)
        for node in nodes
    }
    for alias, node in plan.topology.aliases.items():
        if node in routers:  # for `lsrd lab exec ALIAS vtysh`
            files.frr_of(alias).symlink_to(routers[node].folder)
    for router in routers.values():  # side by side, since the other daemons wait for it
        router.start("zebra")
    for router in routers.values():
        router.switch_on()
    return routers
