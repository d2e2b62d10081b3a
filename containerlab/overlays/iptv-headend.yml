# Merged into the config of r1 in iptv.clab.yml, the head end's router.
interfaces:
  eth2:
    allow-sends: [232.1.0.0/16]
    allow-joins: []
groups:
  232.1.0.0/16: mldp
