# Six switches: a cheap, slow way round in the north, and a dear, quick one in the south.
switches:
  s1: {x: 0, y: 1}
  s2: {x: 1, y: 2}
  s3: {x: 3, y: 2}
  s4: {x: 4, y: 1}
  s5: {x: 3, y: 0}
  s6: {x: 1, y: 0}
links:
  - {a: s1, b: s2, delay: 8ms, cost: 1}
  - {a: s2, b: s3, delay: 8ms, cost: 1}
  - {a: s3, b: s4, delay: 8ms, cost: 1}
  - {a: s1, b: s6, delay: 3ms, cost: 5}
  - {a: s6, b: s5, delay: 3ms, cost: 5}
  - {a: s5, b: s4, delay: 3ms, cost: 5, bandwidth: 10Mbit}
