"""Source-specific multicast builds a tree for each (S, G) with PIM Joins that carry labels.

It follows the PIM-over-MPLS paper. The Joins and the trees are in `lsrd.trees.joins`, which mode
`shared` uses too.
"""
