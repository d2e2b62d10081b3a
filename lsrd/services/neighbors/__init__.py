"""Discovers neighbouring routers with PIM Hellos, and elects each edge LAN's designated router.

Only the designated router (DR) delivers streams onto its LAN. A private Hello option carries each
lsrd router's id and capabilities. Modes and other services ask this package which routers are on a
link, and subscribe to their arrivals, restarts and departures.

`service.py` runs the protocol, and `neighbor.py` is the record of one neighbour. `pim_lan.py` keeps
the routers on an edge with `pim: true`, and `packets.py` has the headers of all PIM messages.
"""
