"""The config's `dense` section."""

from lsrd.core.section import Flag, Interval, Section


class DenseSettings(Section):
    prune_lifetime: Interval = 30.0
    graft_retry: Interval = 0.1
    max_graft_retry: Interval = 1.0

    # Turning these off gives the paper's rules to the letter.
    prune_refresh: Flag = True
    off_tree_prune: Flag = True
    graft_retransmission: Flag = True
