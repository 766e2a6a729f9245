# The network and channel of docs/exercise.md.
topology: ring.yaml
channels:
  - {name: video, group: 239.1.1.1, sources: [h1], members: [h2, h4], rate: 2Mbit, packet_size: 450,
     delay_bound: 40ms, protocol: acsp, protect: false}
