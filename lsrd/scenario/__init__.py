"""Plays scenarios on a network: lists of timed events, such as joins, streams and link cuts.

This package reads a scenario file (`script.py`, `events.py`), plays it (`player.py`), and counts
which datagrams each member got (`delivery.py`). It drives the network through the interface in
`network.py`, so the same scenario runs in the simulator and in a lab.

`setup.py` prepares a run, `options.py` rewrites the scenario for its options, and `workload.py`
draws random events. The result has outages (`outages.py`) and counts of entries (`state.py`), and
`tidy.py` writes it as CSV.
"""
