# Identical sources on both coasts. One falls silent and returns; then the other's switch fails.
topology: topohub:topozoo/Abilene
duration: 10s
channels:
  - {name: video, group: 239.1.1.1, sources: [h8, h9], members: [h2, h11, h3, h10], rate: 1Mbit, delay_bound: 45ms}
events:
  - {at: 2s, silence: {host: h8}}
  - {at: 5s, resume: {host: h8}}
  - {at: 7s, fail_switch: Seattle}
