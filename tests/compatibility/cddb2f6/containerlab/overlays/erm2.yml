# Laid over each router's config in erm2.clab.yml.
groups:
  239.5.0.0/16: {mode: erm2, manager: 10.255.0.1}
