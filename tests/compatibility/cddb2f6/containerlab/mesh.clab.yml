#        h1      h2
#         |       |
#        r1 ---- r2 ---- r3 --.
#         |     / |       |   lan -- h3
#         |   /   |       |    |
# src -- r4 ---- r5 ---- r6 --'
name: mesh
topology:
  defaults:
    kind: linux
    image: lsrd:latest
    image-pull-policy: never
    binds: [".:/lab:ro"]
  nodes:
    r1: {}
    r2: {}
    r3: {}
    r4: {}
    r5: {}
    r6: {}
    lan: {labels: {lsrd.role: lan}}
    src: {labels: {lsrd.role: host}}
    h1: {labels: {lsrd.role: host}}
    h2: {labels: {lsrd.role: host}}
    h3: {labels: {lsrd.role: host}}
  links:
    - endpoints: [r1:eth1, r2:eth1]
    - endpoints: [r2:eth2, r3:eth1]
    - endpoints: [r4:eth1, r5:eth1]
    - endpoints: [r5:eth2, r6:eth1]
    - endpoints: [r1:eth2, r4:eth2]
    - endpoints: [r2:eth3, r5:eth3]
    - endpoints: [r3:eth2, r6:eth2]
    - endpoints: [r2:eth4, r4:eth3]
    - endpoints: [src:eth1, r4:eth4]
    - endpoints: [h1:eth1, r1:eth3]
    - endpoints: [h2:eth1, r2:eth5]
    - endpoints: [r3:eth3, lan:eth1]
    - endpoints: [r6:eth3, lan:eth2]
    - endpoints: [h3:eth1, lan:eth3]
