# A scenario for mesh.clab.yml: a link of the tree is cut and mended, and a member comes and goes.
version: 1
duration: 8s
events:
  - {at: 0s, join: [h1, h3]}
  - {at: 500ms, stream: src, rate: 100}
  - {at: 2s, cut: [r5, r6]}
  - {at: 3s, show: mft, router: r6}
  - {at: 3s, join: h2}
  - {at: 4s, repair: [r5, r6]}
  - {at: 5s, leave: h2}
