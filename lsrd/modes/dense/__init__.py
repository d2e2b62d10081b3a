"""Dense mode: flood under one domain-wide label, then prune and graft."""
