"""Next-hop tracking: which neighbour leads to an address, and who must hear when that changes."""
