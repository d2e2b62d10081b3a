"""Describes a network's nodes and links, for the simulator and the lab to build.

`model.py` has the description itself. `read.py` makes one from a containerlab file (`clab/`) or a
graph (`graphs/`), and `sketch.py` from a line of text. `plan.py` then derives the addresses and
router configs, and `routing.py` the unicast routes.
"""
