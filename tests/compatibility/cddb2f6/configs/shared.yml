# Shared trees. Every router needs the same `groups`. LDP starts by itself.
router-id: 10.255.0.1
interfaces:
  eth1: core
  eth2: edge
groups:
  239.1.0.0/16: {mode: shared, rp: 10.255.0.2, backup-rp: 10.255.0.3}
shared:    # at the RPs: the paper's two errors, which are off unless given
  register-time-out: 30s
  join-time-out: 30s
