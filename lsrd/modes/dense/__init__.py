"""Dense mode floods each stream, and then prunes the branches that have no members.

It follows the BLAC paper (Samadian-Barzoki et al.), section 4. A stream has one label in the whole
domain, assigned by an elected router (the BLAC). A pruned router sends a Graft when it gets a
member.

`mode.py` keeps a tree for each (S, G), and `tree.py` has the prune and graft state of one tree.
"""
