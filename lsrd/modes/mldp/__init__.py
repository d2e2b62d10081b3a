"""Multipoint LDP (RFC 6388), with in-band signalling (RFC 6826). Its messages are LDP's."""
