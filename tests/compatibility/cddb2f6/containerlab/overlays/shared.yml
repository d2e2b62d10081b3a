# Laid over each router's config in shared.clab.yml.
groups:
  239.1.0.0/16: {mode: shared, rp: 10.255.0.1, backup-rp: 10.255.0.3}
