# One lab on two machines: deploy this on the first, and split-b.clab.yml on the second.
#
#    192.0.2.1    :    192.0.2.2
# src -- r1 ~~~ VXLAN ~~~ r2 -- h2
#        |        :
#        h1       :
#
# VXLAN leaves 1450 bytes of the machines' 1500, and three labels leave the hosts 1438.
name: split-a
topology:
  defaults:
    kind: linux
    image: lsrd:latest
    image-pull-policy: never
    binds: [".:/lab:ro"]
  nodes:
    r1: {}
    src: {labels: {lsrd.role: host}}
    h1: {labels: {lsrd.role: host}}
  links:
    - endpoints: [src:eth1, r1:eth1]
      mtu: 1438
    - endpoints: [h1:eth1, r1:eth2]
      mtu: 1438
    - type: vxlan
      endpoint: {node: r1, interface: eth3}
      remote: 192.0.2.2    # the second machine
      vni: 100
      dst-port: 14789
      mtu: 1450
      labels: {lsrd.peer: split-b.clab.yml}
