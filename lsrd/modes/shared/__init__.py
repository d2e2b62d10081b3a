"""Shared trees: senders register at an RP, and receivers join it (the shared-tree paper)."""
