# Laid over each router's config in erm-dense.clab.yml.
groups:
  239.4.0.0/16: erm-dense
