"""Assembles a router from its protocols, and converts control messages to and from frames.

The daemon and the simulator both run the `Router` of this package.
"""
