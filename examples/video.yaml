# The same video at each of the four levels of recovery, as h3 decodes it. Run it with --dashboard, and click the link s2 - s3.
# The links are as long as those across a continent, so a repair takes long enough to see.
topology:
  switches:
    s1: {x: 0, y: 1}
    s2: {x: 2, y: 1}
    s3: {x: 4, y: 1}
    s4: {x: 3, y: 2}
    s5: {x: 2, y: 0}
  links:
    - {a: s1, b: s2, delay: 50ms}
    - {a: s2, b: s3, delay: 20ms}
    - {a: s2, b: s4, delay: 20ms}
    - {a: s4, b: s3, delay: 20ms}
    - {a: s1, b: s5, delay: 50ms, cost: 5}   # A costly way round s2, for the second tree.
    - {a: s5, b: s3, delay: 45ms, cost: 5}
channels:
  # Each reserves room for the video, and for a thin test stream from which the lab measures loss and delay.
  - {name: rebuild, group: 239.1.1.1, sources: [h1], members: [h3], rate: 1Mbit, send_rate: 100kbit, packet_size: 200,
     delay_bound: 150ms, protocol: dcsp, protect: false}
  - {name: repair, group: 239.1.1.2, sources: [h1], members: [h3], rate: 1Mbit, send_rate: 100kbit, packet_size: 200,
     delay_bound: 150ms, protocol: acsp, protect: false}
  - {name: detour, group: 239.1.1.3, sources: [h1], members: [h3], rate: 1Mbit, send_rate: 100kbit, packet_size: 200,
     delay_bound: 150ms, protocol: acsp}
  - {name: hitless, group: 239.1.1.4, sources: [h1], members: [h3], rate: 1Mbit, send_rate: 100kbit, packet_size: 200,
     delay_bound: 150ms, protocol: acsp, protect: hitless}
video:
  - {channel: rebuild, watch: [h3]}
  - {channel: repair, watch: [h3]}
  - {channel: detour, watch: [h3]}
  - {channel: hitless, watch: [h3]}
