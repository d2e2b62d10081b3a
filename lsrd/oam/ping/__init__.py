"""Implements `lsrd ping`: LSP ping and traceroute for unicast and multipoint LSPs.

The protocol is that of RFC 8029, with the multipoint extensions of RFC 6425.
"""
