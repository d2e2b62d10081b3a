# Every mode at once; overlays/modes.yml says which groups have which. r4 is the RP, the core and
# the manager. The links that are drawn with dots cost 2.
#
# src -- r1 ---- r2 ---- r4 -- h1
#         :      |      : |
#         :..... r3 ....: |
#                | :..... r5 -- h2
#                r6 -- h3
name: modes
topology:
  defaults:
    kind: linux
    image: lsrd:latest
    image-pull-policy: never
    binds: [".:/lab:ro"]
  groups:
    routers:
      labels: {lsrd.config: overlays/modes.yml}
    hosts:
      labels: {lsrd.role: host}
  nodes:
    r1: {group: routers}
    r2: {group: routers}
    r3: {group: routers}
    r4: {group: routers}
    r5: {group: routers}
    r6: {group: routers}
    src: {group: hosts}
    h1: {group: hosts}
    h2: {group: hosts}
    h3: {group: hosts}
  links:
    - endpoints: [r1:eth1, r2:eth1]
    - endpoints: [r1:eth2, r3:eth1]
      vars: {lsrd.cost: 2}
    - endpoints: [r2:eth2, r3:eth2]
    - endpoints: [r2:eth3, r4:eth1]
    - endpoints: [r3:eth3, r4:eth2]
      vars: {lsrd.cost: 2}
    - endpoints: [r4:eth3, r5:eth1]
    - endpoints: [r3:eth4, r5:eth2]
      vars: {lsrd.cost: 2}
    - endpoints: [r3:eth5, r6:eth1]
    - endpoints: [src:eth1, r1:eth3]
    - endpoints: [h1:eth1, r4:eth4]
    - endpoints: [h2:eth1, r5:eth3]
    - endpoints: [h3:eth1, r6:eth2]
