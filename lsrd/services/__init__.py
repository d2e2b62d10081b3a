"""Holds the protocols that run on every router, and that any mode may use.

`neighbors/` finds adjacent routers and elects DRs, `nexthops/` resolves routes to RPF neighbours,
and `linkstate/` floods the topology. `membership/` runs IGMP and MLD, `pim/` speaks PIM-SM on
edges, and `demand.py` tells both which streams to ask for. `ldp/` builds unicast LSPs, and `blac/`
assigns domain-wide labels. `courier.py` delivers the modes' messages to distant routers, and
`bundles/` paces them. `reservations/` reserves bandwidth, `streams/` measures the trees' rates, and
`range_check/` warns if neighbours configure a group differently.
"""
