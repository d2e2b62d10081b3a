"""Plays scenarios on a network: lists of timed events, such as joins, streams and link cuts.

This package reads a scenario file (`script`, `events`), plays it (`player`), and counts which
datagrams each member got (`delivery`). It drives the network through the interface in `network`, so
the same scenario runs in the simulator and in a lab.
"""
