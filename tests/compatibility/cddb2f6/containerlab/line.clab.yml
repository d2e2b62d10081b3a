# src - r1 - r2 - h1
name: line
topology:
  defaults:
    kind: linux
    image: lsrd:latest
    image-pull-policy: never
    binds: [".:/lab:ro"]
  nodes:
    r1: {}
    r2: {}
    src: {labels: {lsrd.role: host}}
    h1: {labels: {lsrd.role: host}}
  links:
    - endpoints: [src:eth1, r1:eth1]
    - endpoints: [r1:eth2, r2:eth1]
    - endpoints: [r2:eth2, h1:eth1]
