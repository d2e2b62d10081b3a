# All that a router needs: who it is, and which side each interface is on.
router-id: 10.255.0.1
interfaces:
  eth1: core
  eth2: core
  eth3: edge
