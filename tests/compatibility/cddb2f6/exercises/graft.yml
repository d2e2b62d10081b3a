# h3 joins a stream that has long been pruned.
version: 1
duration: 4s
events:
  - {at: 0s, stream: src, rate: 100}
  - {at: 3s, join: h3}
