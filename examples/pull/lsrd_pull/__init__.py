"""Implements an example plug-in mode for lsrd, which docs/new-mode.md walks through.

In mode `pull`, a router that wants a stream picks a label, and asks its next hop toward the source
to send the stream under that label.
"""
