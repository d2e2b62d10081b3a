"""This package configures and runs the FRR routing suite in a lab's nodes.

Any router may run FRR's OSPF in place of static routes. A node with the role `frr` runs FRR's LDP
and PIM in place of lsrd, so that lsrd can be tested against another implementation.
"""
