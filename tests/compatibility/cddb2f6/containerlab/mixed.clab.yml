# lsrd and plain FRR, routed by OSPF, with LDP and PIM between them.
#
# src -- r1 ---- r2 ---- r3 -- h1
#          \            /
#           `-- frr1 --'
#                |
#                h2
name: mixed
topology:
  defaults:
    kind: linux
    image: lsrd:latest
    image-pull-policy: never
    binds: [".:/lab:ro"]
    labels: {lsrd.routing: ospf}
  nodes:
    r1: {}
    r2: {}
    r3: {}
    frr1: {labels: {lsrd.role: frr}}
    src: {labels: {lsrd.role: host}}
    h1: {labels: {lsrd.role: host}}
    h2: {labels: {lsrd.role: host}}
  links:
    - endpoints: [r1:eth1, r2:eth1]
    - endpoints: [r2:eth2, r3:eth1]
    - endpoints: [r1:eth2, frr1:eth1]
    - endpoints: [frr1:eth2, r3:eth2]
      vars: {lsrd.cost: 2}
    - endpoints: [src:eth1, r1:eth3]
    - endpoints: [h1:eth1, r3:eth3]
    - endpoints: [h2:eth1, frr1:eth3]
