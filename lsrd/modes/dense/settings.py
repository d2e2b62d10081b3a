"""Defines the config's `dense` section: the timers of Prunes and Grafts, and three extensions."""

from lsrd.core.section import Flag, Interval, Section


class DenseSettings(Section):
    prune_lifetime: Interval = 30.0
    graft_retry: Interval = 0.1
    max_graft_retry: Interval = 1.0

    # These are lsrd's additions. With all three off, dense mode follows the paper exactly.
    prune_refresh: Flag = True
    off_tree_prune: Flag = True
    graft_retransmission: Flag = True
