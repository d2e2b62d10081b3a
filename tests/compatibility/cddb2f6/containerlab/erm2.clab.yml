# After Fig. 4 of Yang and Mohapatra, "Edge Router Multicasting with MPLS Traffic Engineering".
# Send from src to 239.5.1.1. With h1, h2, h4 and h7 listening, h5's router joins e4, the nearest.
#
#             e1    e2    e4 -- e5         each eN has a host hN
#             |     |     |     |
# src -- s -- c1 -- c2 -- c3 -- c4 -- e7
#             |
#             mm
name: erm2
topology:
  defaults:
    kind: linux
    image: lsrd:latest
    image-pull-policy: never
    binds: [".:/lab:ro"]
  groups:
    routers:
      labels: {lsrd.config: overlays/erm2.yml}
    hosts:
      labels: {lsrd.role: host}
  nodes:
    mm: {group: routers}
    s: {group: routers}
    e1: {group: routers}
    e2: {group: routers}
    e4: {group: routers}
    e5: {group: routers}
    e7: {group: routers}
    c1: {group: routers}
    c2: {group: routers}
    c3: {group: routers}
    c4: {group: routers}
    src: {group: hosts}
    h1: {group: hosts}
    h2: {group: hosts}
    h4: {group: hosts}
    h5: {group: hosts}
    h7: {group: hosts}
  links:
    - endpoints: [s:eth1, c1:eth1]
    - endpoints: [c1:eth2, c2:eth1]
    - endpoints: [c2:eth2, c3:eth1]
    - endpoints: [c3:eth2, c4:eth1]
    - endpoints: [mm:eth1, c1:eth3]
    - endpoints: [e1:eth1, c1:eth4]
    - endpoints: [e2:eth1, c2:eth3]
    - endpoints: [e4:eth1, c3:eth3]
    - endpoints: [e5:eth1, c4:eth2]
    - endpoints: [e7:eth1, c4:eth3]
    - endpoints: [e4:eth2, e5:eth2]
    - endpoints: [src:eth1, s:eth2]
    - endpoints: [h1:eth1, e1:eth2]
    - endpoints: [h2:eth1, e2:eth2]
    - endpoints: [h4:eth1, e4:eth3]
    - endpoints: [h5:eth1, e5:eth3]
    - endpoints: [h7:eth1, e7:eth2]
