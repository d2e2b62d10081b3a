# mLDP: 232.9.0.0/16 is signalled in band, 239.9.0.0/16 rides a static P2MP LSP from r1, and
# 239.10.0.0/16 an MP2MP LSP. r2 and r3 have no config. Cut r1 from r4 and repair it, to see a
# repair and then make before break.
#
# src -- r1 ------------ r4 -- r5 -- h2
#         '-- r2 -- r3 --'|
#                         h1
name: mldp
topology:
  defaults:
    kind: linux
    image: lsrd:latest
    image-pull-policy: never
    binds: [".:/lab:ro"]
  groups:
    edges:
      labels: {lsrd.config: overlays/mldp.yml}
    hosts:
      labels: {lsrd.role: host}
  nodes:
    r1: {group: edges}
    r2: {}
    r3: {}
    r4: {group: edges}
    r5: {group: edges}
    src: {group: hosts}
    h1: {group: hosts}
    h2: {group: hosts}
  links:
    - endpoints: [r1:eth1, r2:eth1]
    - endpoints: [r2:eth2, r3:eth1]
    - endpoints: [r3:eth2, r4:eth1]
    - endpoints: [r1:eth2, r4:eth2]
    - endpoints: [r4:eth3, r5:eth1]
    - endpoints: [src:eth1, r1:eth3]
    - endpoints: [h1:eth1, r4:eth4]
    - endpoints: [h2:eth1, r5:eth2]
