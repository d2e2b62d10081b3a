"""Implements the eBPF data plane, which forwards packets in the kernel at tc ingress.

`forward.c` and its headers are the program. `libbpf.py` loads it, `hooks.py` and `tcx.py` attach
it, and `maps.py` writes the forwarding table into its maps. `plane.py` joins these to the Python
forwarder, which is the slow path for the packets that the program punts. `stale.py` reads the
previous daemon's table, and `batching.py` sets interfaces up for batches.
"""
