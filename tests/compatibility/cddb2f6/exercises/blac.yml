# The BLAC crashes between the starts of two streams.
version: 1
duration: 8s
events:
  - {at: 0s, join: h2}
  - {at: 0s, join: h2, group: 239.2.2.2}
  - {at: 1s, stream: src}
  - {at: 2s, power-off: r1}
  - {at: 3s, stream: src, group: 239.2.2.2}
  - {at: 8s, show: status, router: r4}
