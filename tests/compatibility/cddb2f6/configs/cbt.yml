# Core-based trees. Every router needs the same `groups`. LDP starts by itself.
router-id: 10.255.0.1
interfaces:
  eth1: core
  eth2: edge
groups:
  239.2.0.0/16: {mode: cbt, core: 10.255.0.2}
