"""Trees built by PIM Join/Prune, with a label on each Join, for the modes that root them."""
