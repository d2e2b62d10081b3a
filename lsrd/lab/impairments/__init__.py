"""Gives a lab's links delay, jitter, loss and silent failures.

Every link remains one veth pair, so its carrier never changes. A tc filter at the sender's egress
diverts the frames of an impaired direction to a side device in the same node. They come back
later, and then pass the interface's own qdisc, which is lsrd's shaper if it has a `capacity`.

`links.py` keeps the state of every direction, and `tc.py` sets up the filters and netem. If the
kernel has no netem, the process in `relay.py` delays the frames, run by `relay_process.py`.
"""
