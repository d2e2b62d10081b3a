"""Builds trees with PIM Join/Prune messages (RFC 7761), carrying an MPLS label on each Join.

The `ssm` mode uses this package for (S, G) trees, and the `shared` mode for (*, G) trees. A mode
implements `JoinMode` and gets a `JoinTreeTable` from the `Joins` service. Each `JoinTree` in the
table has downstream state (the neighbours that have joined) and upstream state (this router's own
Join).
"""
