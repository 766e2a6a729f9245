# Six switches: a cheap, slow way round in the north, and a dear, quick one in the south.
links:
  - {a: s1, b: s2, delay: 8ms, cost: 1}
  - {a: s2, b: s3, delay: 8ms, cost: 1}
  - {a: s3, b: s4, delay: 8ms, cost: 1}
  - {a: s1, b: s6, delay: 3ms, cost: 5}
  - {a: s6, b: s5, delay: 3ms, cost: 5}
  - {a: s5, b: s4, delay: 3ms, cost: 5, bandwidth: 10Mbit}
