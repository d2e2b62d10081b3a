"""Learns which groups and sources the hosts on each edge interface want to receive.

This is the router side of IGMP (RFC 3376) and MLD (RFC 3810), in all their versions. The package
also has Multicast Router Discovery (RFC 4286), which announces the router to snooping switches.

`service.py` runs a querier (`querier.py`) on each edge, which keeps the state of each group
(`group.py`) and, for `immediate-leave`, of each host (`tracking.py`). Every join passes the rules
in `policy.py`. On an `upstream` edge the router is a host instead (`upstream.py` and
`host_side.py`). `router_discovery.py` sends the announcements.
"""
