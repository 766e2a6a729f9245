# One failure, three ways. The link s2 - s3 is on h3's path and not on h5's: compare their losses and gaps.
topology:
  links:
    - {a: s1, b: s2, delay: 15ms}
    - {a: s2, b: s3, delay: 2ms}
    - {a: s2, b: s4, delay: 2ms}
    - {a: s4, b: s3, delay: 2ms}
    - {a: s2, b: s5, delay: 2ms}
duration: 5s
channels:
  - {name: rebuild, group: 239.1.1.1, sources: [h1], members: [h3, h5], rate: 400kbit, packet_size: 200,
     delay_bound: 40ms, protocol: dcsp, protect: false}
  - {name: acsp, group: 239.1.1.2, sources: [h1], members: [h3, h5], rate: 400kbit, packet_size: 200,
     delay_bound: 40ms, protocol: acsp, protect: false}
  - {name: protected, group: 239.1.1.3, sources: [h1], members: [h3, h5], rate: 400kbit, packet_size: 200,
     delay_bound: 40ms, protocol: acsp}
events:
  - {at: 2s, fail_link: [s2, s3]}
