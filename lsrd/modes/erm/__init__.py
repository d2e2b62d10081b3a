"""Edge-router multicast: trees that branch only at edge routers, over unicast LSPs.

It has three modes, and so no `mode.py`: `erm` is in `sparse.py`, `erm-dense` in `dense.py`, and
`erm2` in `managed.py`. All three grow the trees of `tree.py`.
"""
