"""Holds the two protocols with which an operator troubleshoots a network: LSP ping and trace.

`ping/` tests an LSP with echo requests, and `trace/` finds where a multicast stream stops. OAM
stands for operations, administration and maintenance.
"""
