"""Discovers neighbouring routers with PIM Hellos, and elects each edge LAN's designated router.

Only the designated router (DR) delivers streams onto its LAN. A private Hello option carries each
lsrd router's id and capabilities. Modes and other services ask this package which routers are on a
link, and subscribe to their arrivals, restarts and departures.

| File | Job |
|---|---|
| `service.py`, `neighbor.py` | Keep the neighbour table |
| `hellos.py` | Builds and sends this router's Hellos |
| `election.py` | Elects the DR of each edge |
| `domain.py` | Tells which routers on an edge belong to this domain |
| `pim_lan.py` | Keeps the routers on an edge with `pim: true` |
| `packets.py` | Has the headers of all PIM messages |
"""
