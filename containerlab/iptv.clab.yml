# IPTV over an mLDP core. docs/iptv.md walks through it. The two boxes speak only IGMPv2, and `site`
# is a customer's own PIM router, for which the lab runs FRR's pimd.
#
#                     .-- r3 -- lan -- box1
# headend -- r1 -- r2            '---- box2
#                     '-- r4 -- site -- tv
name: iptv
topology:
  defaults:
    kind: linux
    image: lsrd:latest
    image-pull-policy: never
    binds: [".:/lab:ro"]
  groups:
    boxes:
      labels: {lsrd.role: host}
      sysctls: {net.ipv4.conf.all.force_igmp_version: 2}
  nodes:
    r1: {labels: {lsrd.config: overlays/iptv-headend.yml}}
    r2: {}
    r3: {labels: {lsrd.config: overlays/iptv-boxes.yml}}
    r4: {labels: {lsrd.config: overlays/iptv-site.yml}}
    site: {labels: {lsrd.role: pim}}
    lan: {labels: {lsrd.role: lan}}
    headend: {labels: {lsrd.role: host}}
    box1: {group: boxes}
    box2: {group: boxes}
    tv: {labels: {lsrd.role: host}}
  links:
    - endpoints: [headend:eth1, r1:eth2]
    - endpoints: [r1:eth1, r2:eth1]
    - endpoints: [r2:eth2, r3:eth1]
    - endpoints: [r2:eth3, r4:eth1]
    - endpoints: [r3:eth2, lan:eth1]
    - endpoints: [box1:eth1, lan:eth2]
    - endpoints: [box2:eth1, lan:eth3]
    - endpoints: [r4:eth2, site:eth1]
    - endpoints: [site:eth2, tv:eth1]
