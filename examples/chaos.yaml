# For --chaos: every kind of channel, on links with room for only a few of them.
topology: waxman:nodes=10,degree=4,seed=2
channels:
  - {name: plain, group: 239.1.1.1, sources: [h1], rate: 40Mbit, delay_bound: 30ms, send_rate: 200kbit}
  - {name: whole, group: 239.1.1.2, sources: [h2], rate: 30Mbit, delay_bound: 25ms, send_rate: 200kbit, rejoin: subtree}
  - {name: rebuilt, group: 239.1.1.3, sources: [h3], delay_bound: 30ms, send_rate: 200kbit, protocol: dcsp, protect: false}
  - {name: votes, group: 239.1.1.4, sources: [h4], rate: 30Mbit, delay_bound: 30ms, send_rate: 200kbit, quorum: 2}
  - {name: twins, group: 239.1.1.5, sources: [h5, h6], rate: 30Mbit, delay_bound: 20ms, send_rate: 200kbit}
  - {name: fair, group: 239.1.1.6, sources: [h7], delay_bound: 40ms, send_rate: 200kbit, variation_bound: 15ms}
  - {name: twice, group: 239.1.1.7, sources: [h8], rate: 10Mbit, delay_bound: 40ms, send_rate: 200kbit, protect: hitless}
