"""Source-specific multicast builds a tree for each (S, G) with PIM Joins that carry labels.

It follows the PIM-over-MPLS paper. The Joins and the trees are in `lsrd.trees.joins`, which mode
`shared` uses too.

Most of this package is for protected streams. At a member's router, `protected_stream` joins the
trees that `plan` chooses from the paths of `mrt`. Every router on those paths has a
`coloured_tree`. The copies are merged by the data plane, in `lsrd.forwarding.protection`.
"""
