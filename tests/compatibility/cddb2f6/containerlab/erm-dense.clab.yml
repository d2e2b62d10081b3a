# The network of erm.clab.yml, with a tree for each source, by flood and acknowledge.
# Send to 239.4.1.1.
#
# h1 -- er1 -- cr1 -- cr2 -- er2 -- h2
#               |
#        h4 -- er4 -- cr3 -- er3 -- h3
name: erm-dense
topology:
  defaults:
    kind: linux
    image: lsrd:latest
    image-pull-policy: never
    binds: [".:/lab:ro"]
  groups:
    routers:
      labels: {lsrd.config: overlays/erm-dense.yml}
    hosts:
      labels: {lsrd.role: host}
  nodes:
    er1: {group: routers}
    er2: {group: routers}
    er3: {group: routers}
    er4: {group: routers}
    cr1: {group: routers}
    cr2: {group: routers}
    cr3: {group: routers}
    h1: {group: hosts}
    h2: {group: hosts}
    h3: {group: hosts}
    h4: {group: hosts}
  links:
    - endpoints: [er1:eth1, cr1:eth1]
    - endpoints: [cr1:eth2, cr2:eth1]
    - endpoints: [cr2:eth2, er2:eth1]
    - endpoints: [cr1:eth3, er4:eth1]
    - endpoints: [er4:eth2, cr3:eth1]
    - endpoints: [cr3:eth2, er3:eth1]
    - endpoints: [h1:eth1, er1:eth2]
    - endpoints: [h2:eth1, er2:eth2]
    - endpoints: [h3:eth1, er3:eth2]
    - endpoints: [h4:eth1, er4:eth3]
