"""Implements mode `bier`: Bit Index Explicit Replication over MPLS (RFC 8279 and RFC 8296).

A packet has a bit for each egress router that wants it, so the core holds no state for any group.
docs/bier.md describes the mode.
"""
