"""Defines what every protocol is built on: its base class, its `Host`, messages and settings.

`protocol.py` has the base class, and `host.py` a protocol's interface to the outside world.
`message.py` and `codec.py` are for control messages, and `section.py` and `settings.py` for the
config. The rest are small building blocks, such as batching and quotas. Nothing here does I/O or
reads a clock. A protocol reaches both through its `Host`.
"""
