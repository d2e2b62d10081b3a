"""Core-based trees: one two-way tree for each group (the forwarding paper, and RFC 2189)."""
