"""Paces the modes' control messages to each router, and packs many of them into one frame.

The courier sends through this package, so that a burst of joins or registrations for thousands of
trees does not overrun the receiver. Bundles go only to routers that have said that they accept
them.

`outbox.py` has the queues, and `messages.py` defines the Bundle.
"""
