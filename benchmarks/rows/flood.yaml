# A reserved and an unreserved stream share a 10 Mbit/s link with a flood and a greedy source.
topology:
  links: [{a: s1, b: s2, delay: 5ms, bandwidth: 10Mbit}]
  hosts: {h1: s1, h2: s1, h3: s1, h4: s1, h5: s2, h6: s2}
duration: 20s
channels:
  - {name: reserved, group: 239.1.1.1, sources: [h1], members: [h5], rate: 2Mbit, delay_bound: 10ms}
  - {name: greedy, group: 239.1.1.2, sources: [h2], members: [h5], rate: 2Mbit, send_rate: 6Mbit, delay_bound: 10ms}
  - {name: unreserved, group: 239.1.1.3, sources: [h3], members: [h5], send_rate: 2Mbit, delay_bound: 200ms}
events:
  - {at: 0s, flood: {from: h4, to: h6, rate: 20Mbit, duration: 20s}}
