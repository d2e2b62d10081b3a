"""Looks up the nodes, links and interfaces that a scenario or a Python caller names.

Each function finds the name in the network's plan, or raises `BadInput` with the cause.
"""

from lsrd.core.section import suggest
from lsrd.errors import BadInput
from lsrd.topology.model import Link, LinkEnd, NodeKind
from lsrd.topology.plan import Attachment, Plan
from lsrd.topology.segments import uplink_of

_DESCRIPTIONS = {NodeKind.LSR: "an lsrd router", NodeKind.HOST: "a host"}


def require_node(plan: Plan, name: str, kind: NodeKind) -> str:
    """Return a node's own name, given that or an alias. The node must be of this kind."""
    if not (isinstance(name, str) or str(name) in plan.topology.aliases):  # as a graph's key is
        raise BadInput(f"{name!r} is not the name of one node")
    name = plan.topology.name_of(str(name))  # numpy's text is a subclass of str
    if name not in plan.nodes:
        known = plan.nodes_of(kind)
        hint = f"; {suggest(name, known)}" if 0 < len(known) <= 1000 else ""
        raise BadInput(f'{plan.topology.name} has no node "{name}"{hint[:200]}')
    if plan.nodes[name].kind is not kind:
        raise BadInput(f'"{name}" is not {_DESCRIPTIONS[kind]}')
    return name


def host_interface(plan: Plan, host: str) -> Attachment:
    """Return the interface that a host sends and listens on: its first that has a router."""
    interfaces = list(plan.interfaces[require_node(plan, host, NodeKind.HOST)].values())
    if not interfaces:
        raise BadInput(f'the host "{host}" has no link')
    uplink = uplink_of(plan.nodes, [each.segment.links for each in interfaces])
    return next(each for each in interfaces if each.segment.links is uplink)


def links_between(plan: Plan, one: str, other: str) -> list[Link]:
    """Return the links between two nodes. There must be at least one."""
    if links := plan.topology.links_between(one, other):
        return links
    raise BadInput(f'{plan.topology.name} has no link between "{one}" and "{other}"')


def end_toward(plan: Plan, router: str, other: str) -> LinkEnd:
    """Return a router's end of its only link to a node. Either may be given as `node:interface`."""
    links = links_between(plan, router, other)
    end = next(each for each in links[0].ends if each.is_called(plan.topology.name_of(router)))
    require_node(plan, end.node, NodeKind.LSR)
    if len(links) > 1:
        raise BadInput(f'{len(links)} links join "{router}" and "{other}"; name one, as in "{end}"')
    return end


def senders_between(plan: Plan, one: str, other: str, one_way: bool) -> list[LinkEnd]:
    """Return both ends of each link between two nodes, or with `one_way` only those at `one`."""
    ends = (end for link in links_between(plan, one, other) for end in link.ends)
    sender = plan.topology.name_of(str(one))
    return [end for end in ends if end.is_called(sender) or not one_way]
