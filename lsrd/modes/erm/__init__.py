"""Edge-router multicast (ERM) builds trees that branch only at edge routers.

Copies cross the core inside unicast LSPs, so core routers keep no multicast state. The package
follows the ERM paper, and has three modes: `erm` (a shared tree from an RP), `erm-dense` (a tree
for each source, announced by flooding) and `erm2` (a tree for each source, built with the help of a
manager). Each has a `mode_*.py`, and all three use the trees of `tree.py`.
"""
