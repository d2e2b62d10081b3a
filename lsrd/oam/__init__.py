"""Holds the protocols with which an operator troubleshoots a network.

`ping/` tests an LSP with echo requests, and `trace/` finds where a multicast stream stops.
`time_exceeded.py` lets IP's traceroute show the hops of an LSP. OAM stands for operations,
administration and maintenance.
"""
