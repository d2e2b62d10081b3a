# Two members and one stream. r6 then traces the stream back to its source.
version: 1
duration: 4s
events:
  - {at: 0s, join: [h1, h3], source: src}
  - {at: 1s, stream: src}
  - {at: 2s, trace: r6, source: src}
