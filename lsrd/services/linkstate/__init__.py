"""Floods a record of each router's links and edge prefixes, so that all routers know the topology.

Sequence numbers, ageing, reliable flooding and the two-way check follow OSPF (RFC 2328). The
service writes no route, so it works under any unicast routing. docs/link-state.md describes it.
"""
