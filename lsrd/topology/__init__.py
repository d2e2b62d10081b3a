"""Describes a network's nodes and links, for the simulator and the lab to build.

`model` has the description itself. `read` makes one from a containerlab file (`clab`) or a graph
(`graphs`), and `sketch` from a line of text. `plan` then derives the addresses and router configs,
and `routing` the unicast routes.
"""
