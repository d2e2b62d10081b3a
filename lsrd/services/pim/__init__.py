"""Speaks PIM-SM (RFC 7761) with ordinary multicast routers on the edges that have `pim: true`.

No mode takes part. A neighbour's Joins reach the modes as membership, Joins toward a source follow
from the forwarding table, and a Register's packet enters the data plane like any other.

| File | Job |
|---|---|
| `service.py` | Checks each message's sender, and connects the parts |
| `downstream.py` | Keeps the Joins and Prunes that neighbours have sent |
| `upstream.py` | Joins toward the sources that are behind an edge |
| `rp.py`, `merge.py`, `fragments.py` | Act as the RP, and switch from Registers to native data |
| `asserts.py` | Elects one forwarder on a LAN, on core links too |
| `filters.py` | Keeps one source of a shared tree off one interface |

The Join/Prune message and its outbox also serve the core's trees, in `lsrd.trees.joins`.
"""
