# A BIER ingress and egress. Each such router has its own id. A transit router needs only its
# router id and its interfaces. Core links need an MTU of 1544.
router-id: 10.255.0.1
interfaces:
  eth1: core
  eth2: edge
groups:
  239.8.0.0/16: bier
bier:
  id: 1
