"""Configures and runs the FRR routing suite in a lab's nodes.

Any router may run FRR's OSPF in place of static routes, with BFD if asked. A node with the role
`frr` runs FRR's LDP and PIM in place of lsrd, to test lsrd against another implementation.

`configs.py` writes the daemons' configs, `programs.py` executes the daemons, and `router.py`
controls those of one node through `vty.py`. `readiness.py` checks that they have converged, and
`kernel.py` finds out what traffic the kernel lets them carry.
"""
