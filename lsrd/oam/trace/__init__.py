"""`lsrd trace`: asks each router between here and a source what it does with the stream."""
