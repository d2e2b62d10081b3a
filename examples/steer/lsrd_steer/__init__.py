"""Implements an example of a mode with per-packet code, which docs/new-mode.md walks through.

In mode `steer`, the source's router computes a tree from link state, and writes it into a header on
every packet. The routers along the way follow that header, and keep no state for any group.
"""
