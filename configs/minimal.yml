# The smallest config: the router id, and whether each interface faces routers (core) or hosts (edge).
router-id: 10.255.0.1
interfaces:
  eth1: core
  eth2: core
  eth3: edge
