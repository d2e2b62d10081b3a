"""Holds the experiments of `lsrd reproduce`, with a module for each paper.

Each module's `study(quick)` returns the simulations to run and the paper's claims to check.
"""

NAMES = "blac", "erm", "shared-trees", "pim-mpls", "forwarding"
