"""Holds the code that several modes share to build their multicast trees.

`mode.py` defines `Mode`, the base class of every mode. Three packages each implement one technique:
`flooding/` floods a stream with an RPF check, `joins/` builds trees with PIM Joins, and
`rendezvous/` registers sources at an RP.

The other modules are smaller parts. `local_sources.py` tracks the streams that enter at this
router, and `sinks.py` discards unwanted ones. `retransmit.py` and `refresh.py` maintain soft state
at other routers. `local_label.py` allocates a tree's incoming label, `dependants.py` tracks the
routes that trees depend on, and `restart.py` runs a graceful restart.
"""
