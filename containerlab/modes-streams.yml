# A scenario for modes.clab.yml: a stream in each mode, a late member, and a cut.
version: 1
duration: 6s
events:
  - {at: 0s, join: [h2, h3], group: 232.1.1.1, source: src}
  - {at: 0s, join: [h2, h3], group: 232.9.1.1, source: src}
  - {at: 0s, join: [h2, h3], group: 239.1.1.1}
  - {at: 0s, join: [h2, h3], group: 239.2.1.1}
  - {at: 0s, join: [h2, h3], group: 239.3.1.1}
  - {at: 0s, join: [h2, h3], group: 239.4.1.1}
  - {at: 0s, join: [h2, h3], group: 239.5.1.1}
  - {at: 0s, join: [h2, h3], group: 239.6.1.1}
  - {at: 0s, join: [h2, h3], group: 239.8.1.1}
  - {at: 500ms, stream: src, group: 232.1.1.1}
  - {at: 500ms, stream: src, group: 232.9.1.1}
  - {at: 500ms, stream: src, group: 239.1.1.1}
  - {at: 500ms, stream: src, group: 239.2.1.1}
  - {at: 500ms, stream: src, group: 239.3.1.1}
  - {at: 500ms, stream: src, group: 239.4.1.1}
  - {at: 500ms, stream: src, group: 239.5.1.1}
  - {at: 500ms, stream: src, group: 239.6.1.1}
  - {at: 500ms, stream: src, group: 239.8.1.1}
  - {at: 500ms, stream: src, group: 255.255.255.255}
  - {at: 3s, join: h1, group: 239.6.1.1}
  - {at: 4s, cut: [r2, r4]}
