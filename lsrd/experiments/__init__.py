"""Holds the simulated experiments: the papers' evaluations, and the comparison of modes.

`lsrd reproduce` and `lsrd compare` each build a `Study`, run its simulations with `sweep`, and
write the results with `write_report`.
"""
