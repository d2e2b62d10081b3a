"""A mode for lsrd. A router that wants a stream asks its upstream neighbour for it."""
