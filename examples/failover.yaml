# One failure, four ways. The link s2 - s3 is on h3's path and not on h5's: compare their losses and gaps.
topology: north_south.yaml
duration: 5s
channels:
  - {name: rebuild, group: 239.1.1.1, sources: [h1], members: [h3, h5], rate: 400kbit, packet_size: 200,
     delay_bound: 60ms, protocol: dcsp, protect: false}
  - {name: repair, group: 239.1.1.2, sources: [h1], members: [h3, h5], rate: 400kbit, packet_size: 200,
     delay_bound: 60ms, protocol: acsp, protect: false}
  - {name: detour, group: 239.1.1.3, sources: [h1], members: [h3, h5], rate: 400kbit, packet_size: 200,
     delay_bound: 60ms, protocol: acsp}
  - {name: hitless, group: 239.1.1.4, sources: [h1], members: [h3, h5], rate: 400kbit, packet_size: 200,
     delay_bound: 60ms, protocol: acsp, protect: hitless}
events:
  - {at: 2s, fail_link: [s2, s3]}
