# Three of a pool of five get the stream. One leaves, one is cut off, and a cheaper host joins the pool.
topology:
  links:
    - {a: s1, b: s2, delay: 3ms, cost: 1}
    - {a: s2, b: s3, delay: 3ms, cost: 2}
    - {a: s2, b: s4, delay: 3ms, cost: 3}
    - {a: s1, b: s5, delay: 4ms, cost: 4}
    - {a: s1, b: s6, delay: 4ms, cost: 8}
    - {a: s1, b: s7, delay: 4ms, cost: 9}
duration: 8s
channels:
  - {name: votes, group: 239.1.1.1, sources: [h1], members: [h3, h4, h5, h6, h7], quorum: 3, rate: 1Mbit,
     delay_bound: 20ms}
events:
  - {at: 2s, leave: {host: h5}}       # h6 takes over
  - {at: 4s, fail_link: [s2, s4]}     # h7 takes over
  - {at: 6s, join: {host: h2}}        # already on the tree, so it replaces h7
