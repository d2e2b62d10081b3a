# A link of the tree is cut, and unicast routing takes up to a second to follow.
version: 1
duration: 5s
events:
  - {at: 0s, join: [h1, h3]}
  - {at: 1s, stream: src, rate: 100}
  - {at: 2s, cut: [r5, r6], convergence: 1s}
