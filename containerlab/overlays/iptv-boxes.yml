# Merged into the config of r3 in iptv.clab.yml, the router of the set-top boxes.
interfaces:
  eth2:
    immediate-leave: true
    allow-joins: [232.1.1.0/24]    # the basic channels; 232.1.2.0/24 has the premium ones
    allow-sends: []
groups:
  232.1.0.0/16: mldp
ssm-map:
  232.1.0.0/16: [10.1.1.2]         # the head end
metrics: {listen: "127.0.0.1:9342"}
