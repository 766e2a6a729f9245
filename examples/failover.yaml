# One failure, four ways. The link s2 - s3 is on h3's path and not on h5's: compare their losses and gaps.
topology:
  links:
    - {a: s1, b: s2, delay: 15ms}
    - {a: s2, b: s3, delay: 8ms}
    - {a: s2, b: s4, delay: 5ms}
    - {a: s4, b: s3, delay: 5ms}
    - {a: s2, b: s5, delay: 2ms}
    - {a: s1, b: s6, delay: 14ms, cost: 5}   # A dear way round s2, for the second tree.
    - {a: s6, b: s3, delay: 10ms, cost: 5}
    - {a: s6, b: s5, delay: 8ms, cost: 5}
duration: 5s
channels:
  - {name: rebuild, group: 239.1.1.1, sources: [h1], members: [h3, h5], rate: 400kbit, packet_size: 200,
     delay_bound: 40ms, protocol: dcsp, protect: false}
  - {name: repair, group: 239.1.1.2, sources: [h1], members: [h3, h5], rate: 400kbit, packet_size: 200,
     delay_bound: 40ms, protocol: acsp, protect: false}
  - {name: detour, group: 239.1.1.3, sources: [h1], members: [h3, h5], rate: 400kbit, packet_size: 200,
     delay_bound: 40ms, protocol: acsp}
  - {name: hitless, group: 239.1.1.4, sources: [h1], members: [h3, h5], rate: 400kbit, packet_size: 200,
     delay_bound: 40ms, protocol: acsp, protect: hitless}
events:
  - {at: 2s, fail_link: [s2, s3]}
