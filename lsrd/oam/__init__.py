"""Operations, administration and maintenance: LSP ping, and the trace of a stream."""
