# h3 gets none of three streams. Read no further before you have answered.
version: 1
duration: 6s
events:
  - {at: 0s, join: h3, group: 239.0.0.1}
  - {at: 0s, join: h3, group: 239.0.0.3}
  - {at: 0s, stream: src, group: 239.0.0.1, ttl: 2, count: 20}
  - {at: 500ms, trace: r6, source: src, group: 239.0.0.1}
  - {at: 2s, stream: src, group: 239.0.0.2}
  - {at: 2500ms, trace: r6, source: src, group: 239.0.0.2}
  - {at: 4s, kill: r5}
  - {at: 4s, stream: src, group: 239.0.0.3}
  - {at: 5s, trace: r6, source: src, group: 239.0.0.3}
