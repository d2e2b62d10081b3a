# Merged into the config of r4 in iptv.clab.yml, the router of the customer's site.
interfaces:
  eth2:
    pim: true                      # the lab would derive this, since a PIM router is on the link
    allow-sends: []
groups:
  232.1.0.0/16: mldp
