"""Core-based trees (CBT) give each group one bidirectional tree, rooted at a core router.

The mode follows the forwarding paper and RFC 2189, with a label on each link of the tree.

`mode.py` keeps a tree for each group, and `tree.py` has the joins, keepalives and forwarding entry
of one tree.
"""
