"""Builds flooding trees, which the `broadcast` and `dense` modes share.

A stream is flooded to every label-switching router (LSR) that has not been excluded, and each
router accepts it only from its RPF neighbour. The stream has one label in the whole domain, which
the Broadcast Label Assignment Center (BLAC) assigns.

`mode.py` has the base class of those modes, and `tree.py` the state of one stream.
"""
