# Router R of Wang and Crowcroft, "A Unified Framework for Multicast Forwarding", with its
# interfaces A, B and C. 239.2.0.0/16 is a core-based tree, and other groups are dense.
#
# ha -- ra --A r C-- core -- hc
#              B
#              rb -- hb
name: cbt
topology:
  defaults:
    kind: linux
    image: lsrd:latest
    image-pull-policy: never
    binds: [".:/lab:ro"]
  groups:
    routers:
      labels: {lsrd.config: overlays/cbt.yml}
    hosts:
      labels: {lsrd.role: host}
  nodes:
    r: {group: routers}
    ra: {group: routers}
    rb: {group: routers}
    core: {group: routers}
    ha: {group: hosts}
    hb: {group: hosts}
    hc: {group: hosts}
  links:
    - endpoints: [r:A, ra:eth1]
    - endpoints: [r:B, rb:eth1]
    - endpoints: [r:C, core:eth1]
    - endpoints: [ha:eth1, ra:eth2]
    - endpoints: [hb:eth1, rb:eth2]
    - endpoints: [hc:eth1, core:eth2]
