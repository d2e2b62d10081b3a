"""Holds the protocols that run on every router, and that any mode may use.

`neighbors/` finds adjacent routers and elects DRs, `nexthops/` resolves routes to RPF neighbours,
and `membership/` runs IGMP and MLD. `ldp/` builds unicast LSPs, and `blac/` assigns domain-wide
labels. `courier.py` delivers the modes' messages to distant routers, and `bundles/` paces them.
`reservations/` reserves bandwidth, and `range_check/` warns if neighbours configure a group
differently.
"""
