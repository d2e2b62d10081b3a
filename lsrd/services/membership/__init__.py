"""Learns which groups and sources the hosts on each edge interface want to receive.

This is the router side of IGMP (RFC 3376) and MLD (RFC 3810), in all their versions. The package
also has Multicast Router Discovery (RFC 4286), which announces the router to snooping switches.

`service.py` runs a querier (`querier.py`) on each edge, which keeps the state of each group
(`group.py`). `router_discovery.py` sends the announcements.
"""
