"""The nodes and links that a caller names: found in the plan, or refused with the cause."""

from lsrd.config.document import suggest
from lsrd.errors import BadInput
from lsrd.topology.model import Link, LinkEnd, NodeKind
from lsrd.topology.plan import Attachment, Plan

_A = {NodeKind.LSR: "an lsrd router", NodeKind.HOST: "a host"}


def require_node(plan: Plan, name: str, kind: NodeKind) -> str:
    """The node's own name, if this names a node of this kind."""
    if not isinstance(name, str):
        raise BadInput(f"{name!r} is not the name of one node")
    name = plan.topology.name_of(str(name))  # numpy's text is a subclass of str
    if name not in plan.nodes:
        known = plan.nodes_of(kind)
        hint = f"; {suggest(name, known)}" if 0 < len(known) <= 1000 else ""
        raise BadInput(f'{plan.topology.name} has no node "{name}"{hint[:200]}')
    if plan.nodes[name].kind is not kind:
        raise BadInput(f'"{name}" is not {_A[kind]}')
    return name


def host_interface(plan: Plan, host: str) -> Attachment:
    """The interface that a host sends and listens on: its first with a router."""
    interfaces = list(plan.interfaces[require_node(plan, host, NodeKind.HOST)].values())
    if not interfaces:
        raise BadInput(f'the host "{host}" has no link')
    served = (each for each in interfaces if each.segment.attachments[0].node in plan.router_ids)
    return next(served, interfaces[0])


def links_between(plan: Plan, one: str, other: str) -> list[Link]:
    if links := plan.topology.links_between(one, other):
        return links
    raise BadInput(f'{plan.topology.name} has no link between "{one}" and "{other}"')


def end_toward(plan: Plan, router: str, other: str) -> LinkEnd:
    """A router's end of its one link to a node. Either may be given as `node:interface`."""
    links = links_between(plan, router, other)
    end = next(each for each in links[0].ends if each.is_called(plan.topology.name_of(router)))
    require_node(plan, end.node, NodeKind.LSR)
    if len(links) > 1:
        raise BadInput(f'{len(links)} links join "{router}" and "{other}"; name one, as in "{end}"')
    return end
