"""Holds the data planes with which the daemon forwards real frames on Linux.

`ebpf/` forwards in the kernel, and `raw.py` in Python between packet sockets. `choose.py` opens one
of the two, and `kernel_mpls.py` can wrap either to give unicast LSPs to Linux's own MPLS. The other
modules are what the planes share: sockets, kernel routes, queueing, and the taps through which they
see what the router's own programs send.
"""
