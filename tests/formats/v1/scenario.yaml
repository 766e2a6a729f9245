version: 1
topology: topology.yaml
duration: 4s
seed: 2
hop_allowance: 0.5ms
channels:
  - {name: video, group: 239.1.1.1, sources: [camera], members: [h3, h4], rate: 800kbit, delay_bound: 60ms,
     protocol: acsp, rejoin: subtree, traffic: true, packet_size: 500, protect: false, optimize: false}
events:
  - {at: 0.5s, join: {channel: video, host: h2}}
  - {at: 1, leave: {host: h2}}
  - {at: 1, exec: {host: h2, command: "true"}}
  - {at: 3, fail_link: [s2, s3]}
  - {at: 3.2, restore_link: last}
  - {at: 3.4, fail_switch: {pick: random, channel: video}}
  - {at: 3.6, restore_switch: s3}
