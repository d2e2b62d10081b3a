"""Implements `lsrd ping`: LSP ping and traceroute for unicast and multipoint LSPs.

The protocol is that of RFC 8029, with the multipoint extensions of RFC 6425.

`service.py` starts pings and receives their messages. `sender.py` and `traceroute.py` send the echo
requests, `responder.py` answers them, and `results.py` judges the replies. `lsps.py` looks LSPs up
for both sides.
"""
