# Edge-router multicast with a manager. A core router needs only LDP, and need not be lsrd.
router-id: 10.255.0.1
interfaces:
  eth1: core
  eth2: edge
groups:
  239.5.0.0/16: {mode: erm2, manager: 10.255.0.2}
erm2:
  stress-limit: 3
