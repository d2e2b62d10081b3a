# Laid over each router's config in cbt.clab.yml.
groups:
  239.2.0.0/16: {mode: cbt, core: 10.255.0.4}
