# The network of docs/exercise.md, with one channel for each of the four levels of recovery.
topology: north_south.yaml
channels:
  - {name: rebuild, group: 239.1.1.1, sources: [h1], members: [h3, h5], rate: 400kbit, packet_size: 200,
     delay_bound: 60ms, protocol: dcsp, protect: false}
  - {name: repair, group: 239.1.1.2, sources: [h1], members: [h3, h5], rate: 400kbit, packet_size: 200,
     delay_bound: 60ms, protocol: acsp, protect: false}
  - {name: detour, group: 239.1.1.3, sources: [h1], members: [h3, h5], rate: 400kbit, packet_size: 200,
     delay_bound: 60ms, protocol: acsp}
  - {name: hitless, group: 239.1.1.4, sources: [h1], members: [h3, h5], rate: 400kbit, packet_size: 200,
     delay_bound: 60ms, protocol: acsp, protect: hitless}
