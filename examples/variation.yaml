# h2 is 5 ms from the source and h3 is 30 ms. On "fair", the link holds h2's packets back; on "plain" it does not.
topology:
  links:
    - {a: s1, b: s2, delay: 5ms, jitter: 1ms, levels: [{delay: 6ms, cost: 8}, {delay: 12ms, cost: 4}, {delay: 24ms, cost: 2}]}
    - {a: s1, b: s3, delay: 30ms, hold: false}
duration: 4s
channels:
  - {name: fair, group: 239.1.1.1, sources: [h1], members: [h2, h3], rate: 1Mbit, delay_bound: 38ms, variation_bound: 10ms}
  - {name: plain, group: 239.1.1.2, sources: [h1], members: [h2, h3], rate: 1Mbit, delay_bound: 38ms}
