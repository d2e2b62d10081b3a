"""Implements `lsrd demo`.

It sends one dense-mode stream through a small fixed network, and explains what happened from the
frames that it captured on the links.

`backend.py` starts the network, and `walkthrough.py` plays the events and writes the explanation.
"""
