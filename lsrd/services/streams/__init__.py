"""Watches the counters of the forwarding table, to measure rates and to notice silent streams.

The service sends no message and changes no entry. It gives `lsrd show trees` its rates, and
publishes an event when a stream stops and when it resumes.
"""
