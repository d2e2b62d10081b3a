"""Source-specific multicast: PIM-SSM with labels on its joins (the PIM-over-MPLS paper)."""
