# Merged into the configs of the edge routers in bier.clab.yml. The lab gives each its BFR-id.
groups:
  239.8.0.0/16: bier
