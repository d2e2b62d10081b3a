# Edge-router multicast by flood and acknowledge. Core routers need the same `groups`.
router-id: 10.255.0.1
interfaces:
  eth1: core
  eth2: edge
groups:
  239.4.0.0/16: erm-dense
