"""Tracks which neighbour the unicast route to an address leads to, and reports when that changes.

Every mode uses this next-hop tracker to find its RPF neighbour. LDP and `lsrd trace` use it too.
"""
