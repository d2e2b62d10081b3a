# After Figure 1 of RFC 8279. Send from src to 239.8.1.1, and listen on hd, he and hf.
# The transit routers b and c have no config, and no entry for any group: see `lsrd show bift`.
#
# src -- a -- b -- c -- d -- hd
#             |    |
#       he -- e    f -- hf
name: bier
topology:
  defaults:
    kind: linux
    image: lsrd:latest
    image-pull-policy: never
    binds: [".:/lab:ro"]
  groups:
    edges:
      labels: {lsrd.config: overlays/bier.yml}
    hosts:
      labels: {lsrd.role: host}
  nodes:
    d: {group: edges}
    f: {group: edges}
    e: {group: edges}
    a: {group: edges}
    b: {}
    c: {}
    src: {group: hosts}
    hd: {group: hosts}
    he: {group: hosts}
    hf: {group: hosts}
  links:
    - endpoints: [a:eth1, b:eth1]
    - endpoints: [b:eth2, c:eth1]
    - endpoints: [c:eth2, d:eth1]
    - endpoints: [b:eth3, e:eth1]
    - endpoints: [c:eth3, f:eth1]
    - endpoints: [src:eth1, a:eth2]
    - endpoints: [hd:eth1, d:eth2]
    - endpoints: [he:eth1, e:eth2]
    - endpoints: [hf:eth1, f:eth2]
