"""Implements `lsrd trace`, which finds where a multicast stream stops, and why.

Like mtrace, it asks each router between this one and the source what it does with the stream.
"""
