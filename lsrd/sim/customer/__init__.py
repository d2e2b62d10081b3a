"""Simulates a customer's PIM-SM router (RFC 7761), which stands beyond an edge of the domain.

It shares no PIM code with lsrd, and the two exchange real frames. So a mistake in lsrd's reading of
the RFC is not hidden by the same mistake at the other end of the link.
"""
