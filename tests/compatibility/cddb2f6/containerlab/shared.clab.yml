# After the example of Matrawy, Yi, Lambadaris and Lung, "MPLS-based Multicast Shared Trees".
# Send to 239.1.1.1. lsr2 is the backup RP, and the chain below keeps the rest together without rp.
#
#    .--------.-- rp --.--------.
#  lsr1 --- lsr2 --- lsr3 --- lsr4
#  s1 h1    s2 s4    s3 h2    h3 h4
name: shared
topology:
  defaults:
    kind: linux
    image: lsrd:latest
    image-pull-policy: never
    binds: [".:/lab:ro"]
  groups:
    routers:
      labels: {lsrd.config: overlays/shared.yml}
    hosts:
      labels: {lsrd.role: host}
  nodes:
    rp: {group: routers}
    lsr1: {group: routers}
    lsr2: {group: routers}
    lsr3: {group: routers}
    lsr4: {group: routers}
    s1: {group: hosts}
    s2: {group: hosts}
    s3: {group: hosts}
    s4: {group: hosts}
    h1: {group: hosts}
    h2: {group: hosts}
    h3: {group: hosts}
    h4: {group: hosts}
  links:
    - endpoints: [rp:to1, lsr1:eth1]
      vars: {lsrd.cost: 2}
    - endpoints: [rp:to2, lsr2:eth1]
      vars: {lsrd.cost: 2}
    - endpoints: [rp:to3, lsr3:eth1]
      vars: {lsrd.cost: 2}
    - endpoints: [rp:to4, lsr4:eth1]
      vars: {lsrd.cost: 2}
    - endpoints: [lsr1:eth2, lsr2:eth2]
    - endpoints: [lsr2:eth3, lsr3:eth2]
    - endpoints: [lsr3:eth3, lsr4:eth2]
    - endpoints: [s1:eth1, lsr1:eth3]
    - endpoints: [h1:eth1, lsr1:eth4]
    - endpoints: [s2:eth1, lsr2:eth4]
    - endpoints: [s4:eth1, lsr2:eth5]
    - endpoints: [s3:eth1, lsr3:eth4]
    - endpoints: [h2:eth1, lsr3:eth5]
    - endpoints: [h3:eth1, lsr4:eth3]
    - endpoints: [h4:eth1, lsr4:eth4]
