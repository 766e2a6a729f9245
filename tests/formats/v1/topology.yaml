version: 1
switches: {s1: {x: 0, y: 1}, s2: , s3: , far: }
links:
  - {a: s1, b: s2, delay: 5ms, bandwidth: 100Mbit, cost: 3}
  - {a: s2, b: s3, delay: 2ms, back: {delay: 4ms, cost: 9, bandwidth: 50}}
  - {a: s1, b: s3, delay: 9, cost: 20}
  - {a: s3, b: far, delay: 0.2s}
hosts: {camera: s1, h2: s2, h3: s3, h4: far}
