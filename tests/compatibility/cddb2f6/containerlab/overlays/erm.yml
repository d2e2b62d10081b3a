# Laid over each router's config in erm.clab.yml.
groups:
  239.3.0.0/16: {mode: erm, rp: 10.255.0.1}
