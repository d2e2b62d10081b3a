"""Rates reserved for trees on their branches (the forwarding paper, section 3)."""
