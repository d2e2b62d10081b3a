"""Holds the data planes with which the daemon forwards real frames on Linux.

`ebpf/` forwards in the kernel, and `raw.py` in Python between packet sockets. `choose.py` opens one
of the two, and `kernel_mpls.py` can wrap either to give unicast LSPs to Linux's own MPLS. The other
modules are the sockets, kernel routes and queueing that the planes share.
"""
