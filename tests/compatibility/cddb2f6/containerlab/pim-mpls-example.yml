# A scenario for pim-mpls.clab.yml: two members, unicast beside the multicast, a leave, a join, and
# a source that pauses and needs no new signalling.
version: 1
duration: 7s
config:
  ldp: {}
events:
  - {at: 0s, join: [h0, h1], group: 232.0.0.8, source: src}
  - {at: 500ms, stream: src, group: 232.0.0.8, rate: 20, count: 90}
  - {at: 500ms, stream: src, to: h0, rate: 20}
  - {at: 500ms, stream: src, to: h2, rate: 20}
  - {at: 1s, leave: h0, group: 232.0.0.8}
  - {at: 3520ms, join: h2, group: 232.0.0.8, source: src}
  - {at: 4500ms, show: lsg, router: [r4, r3]}
  - {at: 4500ms, show: lib, router: [r4, r3]}
  - {at: 6s, stream: src, group: 232.0.0.8, rate: 20}
