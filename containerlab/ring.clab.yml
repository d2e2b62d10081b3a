# A ring for protected streams: 232.5.0.0/16 has `standby`, and 232.6.0.0/16 has `hitless`.
#
#          .-- r2 --.
# src -- r1          r3 -- h1
#          '-- r4 --'
name: ring
topology:
  defaults:
    kind: linux
    image: lsrd:latest
    image-pull-policy: never
    binds: [".:/lab:ro"]
  nodes:
    r1: {}
    r2: {}
    r3: {labels: {lsrd.config: overlays/ring.yml}}
    r4: {}
    src: {labels: {lsrd.role: host}}
    h1: {labels: {lsrd.role: host}}
  links:
    - endpoints: [r1:eth1, r2:eth1]
    - endpoints: [r2:eth2, r3:eth1]
    - endpoints: [r1:eth2, r4:eth1]
    - endpoints: [r4:eth2, r3:eth2]
    - endpoints: [src:eth1, r1:eth3]
    - endpoints: [h1:eth1, r3:eth3]
