# The example of Boudani, Cousin, Jawhar and Doughan, "Multicast Routing Simulator over MPLS
# Networks". pim-mpls-example.yml plays its events.
#
#                   .-- r0 -- h0
# src -- r5 -- r4 -- r3 -- r1 -- h1
#                   '-- r2 -- h2
name: pim-mpls
topology:
  defaults:
    kind: linux
    image: lsrd:latest
    image-pull-policy: never
    binds: [".:/lab:ro"]
  nodes:
    r0: {}
    r1: {}
    r2: {}
    r3: {}
    r4: {}
    r5: {}
    src: {labels: {lsrd.role: host}}
    h0: {labels: {lsrd.role: host}}
    h1: {labels: {lsrd.role: host}}
    h2: {labels: {lsrd.role: host}}
  links:    # as in the paper, a router's interface has the number of the router that it leads to
    - endpoints: [r5:to4, r4:to5]
    - endpoints: [r4:to3, r3:to4]
    - endpoints: [r3:to0, r0:to3]
    - endpoints: [r3:to1, r1:to3]
    - endpoints: [r3:to2, r2:to3]
    - endpoints: [src:eth1, r5:edge]
    - endpoints: [h0:eth1, r0:edge]
    - endpoints: [h1:eth1, r1:edge]
    - endpoints: [h2:eth1, r2:edge]
