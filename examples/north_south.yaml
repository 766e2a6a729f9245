# A cheap way from s1 to s3 in the north, through s2, and an expensive one in the south, through s6.
switches:
  s1: {x: 0, y: 2}
  s2: {x: 3, y: 3}
  s3: {x: 7, y: 2}
  s4: {x: 5.5, y: 4.5}
  s5: {x: 3, y: 1.5}
  s6: {x: 3, y: 0}
links:
  - {a: s1, b: s2, delay: 15ms}
  - {a: s2, b: s3, delay: 8ms}
  - {a: s2, b: s4, delay: 5ms}
  - {a: s4, b: s3, delay: 5ms}
  - {a: s2, b: s5, delay: 2ms}
  - {a: s1, b: s6, delay: 14ms, cost: 5}
  - {a: s6, b: s3, delay: 10ms, cost: 5}
  - {a: s6, b: s5, delay: 8ms, cost: 5}
