"""Implements the forwarding table, and the packet forwarder in plain Python.

Protocols write entries (`entry.py`) into the table (`table.py`), and the table installs them in a
data plane (`plane.py`). `forwarder.py` is the reference data plane. It does no I/O, and so serves
the simulator, the raw-socket plane and the slow path of the eBPF plane alike. No module here knows
of any routing protocol.
"""
