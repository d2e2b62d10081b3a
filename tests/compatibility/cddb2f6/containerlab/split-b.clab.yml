# The second machine's part of the lab that split-a.clab.yml draws.
name: split-b
topology:
  defaults:
    kind: linux
    image: lsrd:latest
    image-pull-policy: never
    binds: [".:/lab:ro"]
  nodes:
    r2: {}
    h2: {labels: {lsrd.role: host}}
  links:
    - endpoints: [h2:eth1, r2:eth1]
      mtu: 1438
    - type: vxlan
      endpoint: {node: r2, interface: eth2}
      remote: 192.0.2.1    # the first machine
      vni: 100
      dst-port: 14789
      mtu: 1450
      labels: {lsrd.peer: split-a.clab.yml}
