# Edge-router multicast by explicit joins. The RP should be an edge router.
router-id: 10.255.0.1
interfaces:
  eth1: core
  eth2: edge
groups:
  239.3.0.0/16: {mode: erm, rp: 10.255.0.1}
