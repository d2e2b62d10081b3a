# The BLAC paper's own rules, as nearly as lsrd can follow them. docs/departures.md says why they
# are not the defaults.
router-id: 10.255.0.1
interfaces:
  eth1: core
  eth2: edge
blac:
  unknown-label: flood
dense:
  prune-refresh: false
  off-tree-prune: false
  graft-retransmission: false
