"""Holds the two protocols with which an operator troubleshoots a network: LSP ping and trace.

OAM stands for operations, administration and maintenance.
"""
