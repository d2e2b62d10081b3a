# Every section's keys, with their defaults. docs/config.md says what each does, and lists the keys
# of an interface, a group range and the items of the lists.
router-id: 10.255.0.1
interfaces:
  eth1: core
  eth2: {role: edge, capacity: null}

dataplane: auto
batching: false
groups: {}
ssm-map: {}
reservations: []

neighbors:
  hello-interval: 1s
  hold-time: 5s
  grace-time: 20s
  priority: 1
  handover-time: 2s
  generation-id: true
  labelled-joins: true
  max-per-interface: 128

igmp:
  version: 3
  robustness: 2
  query-interval: 20s
  response-interval: 5s
  last-member-interval: 1s
  advertisement-interval: 20s
  max-groups: 4096
  max-sources: 256
  max-total-sources: 16384
  max-tracked: 16384

mld:
  version: 2
  robustness: 2
  query-interval: 20s
  response-interval: 5s
  last-member-interval: 1s
  advertisement-interval: 20s
  max-groups: 4096
  max-sources: 256
  max-total-sources: 16384
  max-tracked: 16384

pim:
  rp: []            # as in 10.255.9.9
  join-interval: 60s
  keepalive: 185s
  assert-time: 180s
  assert-preference: 110

linkstate:
  always: false
  max-records: 32768

blac:
  address: null
  role: candidate
  priority: 128
  address-interval: 1s
  beta: 3
  settle-time: 500ms
  multicast-labels: 16-1048575
  broadcast-labels: 16-1048575
  lease: 30s
  delayed-response: 10ms
  alpha: 4
  initial-rtt: 50ms
  max-backoff: 2s
  idle-time: 30s
  unknown-label: learn
  flood-ttl: 4
  layer2: false
  max-labels: 32768
  max-labels-per-ingress: 16384

dense:
  prune-lifetime: 30s
  graft-retry: 100ms
  max-graft-retry: 1s
  prune-refresh: true
  off-tree-prune: true
  graft-retransmission: true

ssm:
  joins: []
  join-interval: 5s
  join-retry: 100ms
  join-wait: 200ms
  idle-time: 5s
  max-trees: 16384
  max-unwanted: 4096
  max-coloured-trees: 32768

shared:
  join-interval: 5s
  join-retry: 100ms
  join-wait: 200ms
  idle-time: 5s
  max-trees: 16384
  max-unwanted: 4096
  register-time-out: null
  join-time-out: null
  probe-interval: 500ms
  dead-time: 3s
  hold-down: 10s

cbt:
  join-interval: 5s
  join-retry: 100ms
  join-wait: 200ms
  idle-time: 5s
  max-trees: 16384
  max-unwanted: 4096

erm:
  join-interval: 2s
  join-retry: 100ms
  join-wait: 200ms
  idle-time: 5s
  max-trees: 16384
  max-unwanted: 4096

erm-dense:
  join-interval: 2s
  join-retry: 100ms
  join-wait: 500ms
  idle-time: 5s
  max-trees: 16384
  max-unwanted: 4096

erm2:
  join-interval: 2s
  join-retry: 100ms
  join-wait: 500ms
  idle-time: 5s
  max-trees: 16384
  max-unwanted: 4096
  stress-limit: null

bier:
  join-interval: 5s
  join-retry: 100ms
  join-wait: 200ms
  idle-time: 5s
  max-trees: 16384
  max-unwanted: 4096
  id: null
  bit-string-length: 256
  label: null
  max-joins: 262144
  routers: {}
  neighbors: {}

mldp:
  join-interval: 5s
  join-retry: 100ms
  join-wait: 200ms
  idle-time: 5s
  max-trees: 16384
  max-unwanted: 4096
  roots: {}
  lsps: []
  make-before-break: true
  switch-time: 5s
  max-skew: 2ms

broadcast:
  ports: []
  forwarding: rpf
  path-interval: 1s

ldp:
  enabled: false    # true if an `ldp` section omits it; with no section, LDP starts when needed
  setup: control-driven
  explicit-routes: []
  forwarding: lsrd
  egress-label: implicit-null
  loop-detection: false
  max-hops: 254
  transport-address: null
  password-file: null
  peers: {}
  password-required: false
  hello-interval: 1s
  hold-time: 15s
  keepalive-time: 30s
  idle-time: 30s
  max-peers: 1024
  max-fecs: 16384

ping:
  max-rate: 100

icmp:
  max-rate: 100

mqtt:
  url: null         # as in mqtt://127.0.0.1:1883; nothing is published without it
  user: null
  password-file: null
  ca-file: null
  cert-file: null
  key-file: null
  counter-interval: 5s
  max-queued: 4096

metrics:
  listen: null      # as in "127.0.0.1:9342"; nothing is served without it
  max-series: 50000

streams:
  sample-interval: 1s
  stop-time: 2s

limits:
  entries: 65536
  branches: 131072
  hold-packets: 4096
  hold-packets-per-tree: 1024
  hold-bytes: 16777216
  hold-time: 3s
