"""Assembles a router from its protocols, and converts control messages to and from frames.

The daemon and the simulator both run the `Router` of this package.

`protocols.py` lists the protocols, `router.py` dispatches events to them, and `tables.py` has the
tables of `lsrd show` that belong to none of them. `wire/` encodes and decodes the messages.
"""
