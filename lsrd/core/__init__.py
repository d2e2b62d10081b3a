"""The foundation of every protocol: the base class, the `Host`, messages, codecs and settings
types.

It also has small building blocks that several protocols use, such as batching and quotas. Nothing
here does I/O or reads a clock. A protocol reaches both through its `Host`.
"""
